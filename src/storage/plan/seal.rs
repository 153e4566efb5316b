//! The steps of the last round, which makes safe what cannot be released.

use super::Steps;
use crate::storage::{Backing, Graph, Hold, Item, Operation, Verb};

/// From the top down: a file system is read-only before the device below it loses its key.
pub fn plan(steps: &mut Steps) {
    let graph = steps.graph;
    let is_left = |&node: &usize| match graph.nodes[node].item {
        Item::Device(index) => graph.snapshot.devices[index].is_assembled(),
        Item::Filesystem(_) | Item::Hidden(_) | Item::Swap(_) => true,
        Item::Mount(_) | Item::Process(_) => false,
    };
    let in_use = graph.below((0..graph.nodes.len()).filter(is_left), Hold::carries_data);
    let mut step_of = vec![None; graph.nodes.len()];
    for node in (0..graph.nodes.len()).filter(|&node| in_use[node]) {
        step_of[node] = Some(steps.add(node, Verb::Seal, operation(steps, node)));
    }
    for (node, step) in graph.nodes.iter().zip(&step_of) {
        for held in node
            .holds
            .iter()
            .filter(|edge| edge.1.carries_data())
            .filter_map(|edge| step_of[edge.0])
        {
            steps.list[held].after.extend(step);
        }
    }
}

/// As far as the engine can go with the root that it runs from.
pub fn read_only(steps: &mut Steps) {
    for node in 0..steps.graph.nodes.len() {
        if let Operation::Protect { point, .. } = operation(steps, node) {
            steps.add(node, Verb::Protect, Operation::Protect { point, freeze: false });
        }
    }
}

fn operation(steps: &Steps, node: usize) -> Operation {
    let graph = steps.graph;
    match graph.nodes[node].item {
        // Even a dead device must be asked to give up its key.
        Item::Device(index)
            if graph.snapshot.devices[index].is_assembled() || !steps.is_dead(node) =>
        {
            Operation::Seal(graph.snapshot.devices[index].clone())
        }
        _ if steps.is_dead(node) => Operation::Nothing,
        Item::Filesystem(index) if graph.snapshot.mounts[index].filesystem_is_read_only() => {
            Operation::Nothing
        }
        Item::Filesystem(index) if graph.tree.is_reachable(index) => {
            Operation::Protect { point: graph.snapshot.mounts[index].point.clone(), freeze: true }
        }
        Item::Filesystem(_) | Item::Hidden(_) if graph.backing(node) != Some(Backing::Fuse) => {
            reclaim(graph, node, true).unwrap_or(Operation::Nothing)
        }
        _ => Operation::Nothing,
    }
}

/// Reaches a file system through its device, if it has one.
pub fn reclaim(graph: &Graph, node: usize, protect: bool) -> Option<Operation> {
    let fstype = match graph.nodes[node].item {
        Item::Hidden(index) => graph.snapshot.superblocks[index].fstype,
        Item::Filesystem(index) => &graph.snapshot.mounts[index].fstype,
        _ => return None,
    };
    let mut devices = graph.nodes[node].holds.iter().filter_map(|edge| graph.device(edge.0));
    Some(Operation::Reclaim { device: devices.next()?.clone(), fstype: fstype.to_owned(), protect })
}
