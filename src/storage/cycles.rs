//! Sorts the graph topologically, and finds the cycles that prevent that.

use super::{Dependency, Graph, NodeId};

/// Nodes before all that they hold, by the edges that pass `follow`. Leaves out those on or below a cycle.
pub fn holders_first(graph: &Graph, follow: impl Fn(Dependency) -> bool + Copy) -> Vec<NodeId> {
    let mut holders = graph.per_node(0_usize);
    graph
        .ids()
        .flat_map(|node| graph.dependencies_of(node, follow))
        .for_each(|held| holders[held] += 1);
    let mut order: Vec<NodeId> = graph.ids().filter(|&node| holders[node] == 0).collect();
    let mut next = 0;
    while let Some(&node) = order.get(next) {
        for held in graph.dependencies_of(node, follow) {
            holders[held] -= 1;
            if holders[held] == 0 {
                order.push(held);
            }
        }
        next += 1;
    }
    order
}

/// A node on a cycle.
#[derive(Clone, Copy)]
pub struct Link {
    pub node: NodeId,
    /// The position, in the node's `holds`, of the edge to the next node.
    pub edge: usize,
}

/// One cycle, by depth-first search.
pub fn find(graph: &Graph) -> Option<Vec<Link>> {
    #[derive(Clone, Copy, PartialEq)]
    enum Visit {
        New,
        OnPath,
        Done,
    }
    let mut visits = graph.per_node(Visit::New);
    for start in graph.ids() {
        let mut path = vec![Link { node: start, edge: 0 }];
        while let Some(&Link { node, edge }) = path.last().filter(|_| visits[start] != Visit::Done)
        {
            visits[node] = Visit::OnPath;
            match graph.nodes[node].holds.get(edge).map(|edge| (edge.node, visits[edge.node])) {
                None => {
                    visits[node] = Visit::Done;
                    path.pop();
                }
                Some((held, Visit::New)) => path.push(Link { node: held, edge: 0 }),
                Some((held, Visit::OnPath)) => {
                    return Some(path.into_iter().skip_while(|link| link.node != held).collect());
                }
                Some((_, Visit::Done)) => path.last_mut()?.edge += 1,
            }
        }
    }
    None
}
