//! Orders the graph, and finds the circles that forbid an order.

use super::{Graph, Hold};

/// Nodes before all that they hold, by the edges that pass `follow`. Leaves out those on or below a circle.
pub fn holders_first(graph: &Graph, follow: impl Fn(Hold) -> bool) -> Vec<usize> {
    let held_by = |node: usize| {
        graph.nodes[node].holds.iter().filter(|edge| follow(edge.1)).map(|edge| edge.0)
    };
    let mut holders = vec![0_usize; graph.nodes.len()];
    (0..graph.nodes.len()).flat_map(held_by).for_each(|held| holders[held] += 1);
    let mut order: Vec<usize> = (0..holders.len()).filter(|&node| holders[node] == 0).collect();
    let mut next = 0;
    while let Some(&node) = order.get(next) {
        for held in held_by(node) {
            holders[held] -= 1;
            if holders[held] == 0 {
                order.push(held);
            }
        }
        next += 1;
    }
    order
}

/// One circle, as each node on it with the place of the onward edge in its `holds`.
pub fn find(graph: &Graph) -> Option<Vec<(usize, usize)>> {
    #[derive(Clone, Copy, PartialEq)]
    enum Visit {
        New,
        OnPath,
        Done,
    }
    let mut visits = vec![Visit::New; graph.nodes.len()];
    for start in 0..graph.nodes.len() {
        let mut path = vec![(start, 0)];
        while let Some(&(node, edge)) = path.last().filter(|_| visits[start] != Visit::Done) {
            visits[node] = Visit::OnPath;
            match graph.nodes[node].holds.get(edge).map(|&(held, _)| (held, visits[held])) {
                None => {
                    visits[node] = Visit::Done;
                    path.pop();
                }
                Some((held, Visit::New)) => path.push((held, 0)),
                Some((held, Visit::OnPath)) => {
                    return Some(path.into_iter().skip_while(|&(node, _)| node != held).collect());
                }
                Some((_, Visit::Done)) => path.last_mut()?.1 += 1,
            }
        }
    }
    None
}
