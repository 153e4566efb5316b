//! Picks the mounts to move aside, and takes the circles out of the graph.
//!
//! A live system's medium is mounted inside the root that it carries, and a daemon may run from
//! the file system that it serves. Neither has an order until an edge goes.

use super::{Experience, Goal};
use crate::storage::{Backing, Graph, Hold, Item, Task, Verb, cycles};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Knots {
    /// Each mount to move aside, with the nodes that it stood on or covered.
    pub moved: BTreeMap<usize, Vec<usize>>,
    /// Each server that must end while it is still needed, with the node that needs it.
    pub early_ends: Vec<(usize, usize)>,
}

pub fn untangle(graph: &mut Graph, goal: Goal, experience: &Experience) -> Knots {
    let mut knots = Knots::default();
    let may_move = !matches!(goal, Goal::Unstick | Goal::ReadOnly | Goal::Seal);
    if may_move && !experience.troubled.is_empty() {
        for node in stuck_mounts(graph, experience) {
            if can_move(graph, node, &knots, experience) && frees_storage(graph, node) {
                move_aside(graph, node, &mut knots);
            }
        }
    }
    while let Some(circle) = cycles::find(graph) {
        let hold = |place: usize| {
            let (node, edge) = circle[place % circle.len()];
            graph.nodes[node].holds[edge].1
        };
        let places = || 0..circle.len();
        let is_lowest_mount = |&place: &usize| {
            hold(place) == Hold::StandsOn && hold(place + circle.len() - 1) != Hold::StandsOn
        };
        let mut mounts = places().filter(is_lowest_mount).map(|place| circle[place].0);
        if let Some(node) =
            mounts.find(|&node| may_move && can_move(graph, node, &knots, experience))
        {
            move_aside(graph, node, &mut knots);
            continue;
        }
        let least_sure = [Hold::ServedBy, Hold::UsesPath, Hold::Opens];
        let place = least_sure
            .iter()
            .find_map(|&kind| places().find(|&place| hold(place) == kind))
            .unwrap_or(0);
        let (node, edge) = circle[place];
        if let (server, Hold::ServedBy) = graph.nodes[node].holds.remove(edge) {
            knots.early_ends.push((server, node));
        }
    }
    knots
}

fn move_aside(graph: &mut Graph, node: usize, knots: &mut Knots) {
    let by_place = |edge: &mut (usize, Hold)| matches!(edge.1, Hold::StandsOn | Hold::Covers);
    let freed = graph.nodes[node].holds.extract_if(.., by_place).map(|edge| edge.0).collect();
    knots.moved.insert(node, freed);
}

fn can_move(graph: &Graph, node: usize, knots: &Knots, experience: &Experience) -> bool {
    let Item::Mount(index) = graph.nodes[node].item else { return false };
    let is_inside =
        |inner: usize, outer: usize| mounts_above(graph, inner).any(|above| above == outer);
    // One move would change the other's path; the next round takes it.
    let nests = knots
        .moved
        .keys()
        .any(|&other| other == node || is_inside(node, other) || is_inside(other, node));
    let spent = experience.spent.contains(&Task { key: graph.key(node), verb: Verb::Move });
    graph.tree.is_reachable(index) && !graph.nodes[node].kept && !nests && !spent
}

/// Whether the mount keeps another file system from being released, merely by standing in it.
fn frees_storage(graph: &Graph, node: usize) -> bool {
    let filesystem = |node: usize| match graph.nodes[node].item {
        Item::Mount(index) => Some(graph.snapshot.mounts[index].filesystem),
        _ => None,
    };
    let mut released = mounts_above(graph, node).take_while(|&above| !graph.nodes[above].kept);
    released.any(|above| {
        graph.backing(above) != Some(Backing::Memory) && filesystem(above) != filesystem(node)
    })
}

/// The mounts that wait on trouble of their own, and not only on their children.
fn stuck_mounts(graph: &Graph, experience: &Experience) -> Vec<usize> {
    let nodes = || 0..graph.nodes.len();
    let is_troubled = |node: usize| experience.troubled.contains(&graph.key(node));
    let on_troubled_filesystem = |node: usize| {
        matches!(graph.nodes[node].item, Item::Mount(_))
            && graph.nodes[node]
                .holds
                .iter()
                .any(|edge| edge.1 == Hold::Uses && is_troubled(edge.0))
    };
    let seeds = nodes().filter(|&node| is_troubled(node) || on_troubled_filesystem(node));
    let stuck = graph.below(seeds, |hold| !matches!(hold, Hold::StandsOn | Hold::Covers));
    let mounts =
        nodes().filter(|&node| stuck[node] && matches!(graph.nodes[node].item, Item::Mount(_)));
    // No path through a dead server can be walked, so its whole subtree moves.
    let outermost = |node: usize| {
        let served = mounts_above(graph, node)
            .filter(|&above| graph.backing(above).is_some_and(Backing::has_server));
        served.filter(|&above| frees_storage(graph, above)).last().unwrap_or(node)
    };
    mounts.map(outermost).collect()
}

/// The nodes of a mount's parent, its parent, and so on.
pub fn mounts_above(graph: &Graph, node: usize) -> impl Iterator<Item = usize> {
    let parent = match graph.nodes[node].item {
        Item::Mount(index) => graph.tree.parent[index],
        _ => None,
    };
    std::iter::successors(parent, |&index| graph.tree.parent[index])
        .filter_map(|index| graph.mount_nodes[index])
}
