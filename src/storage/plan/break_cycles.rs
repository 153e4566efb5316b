//! Picks the mounts to move off their parents, and breaks the graph's cycles.
//!
//! A live CD's medium is mounted inside the root that it backs, and a daemon may run from
//! the file system that it serves. Neither has an order until an edge is removed.

use super::{Escalation, Goal, RetryState, savers};
use crate::storage::{
    Backing, DaemonRole, Dependency, Edge, Graph, NodeId, StepKey, StepKind, cycles,
};
use std::collections::BTreeMap;

#[derive(Default)]
pub struct RemovedEdges {
    /// Each mount to move, with the mounts that it was on or covered.
    pub moved: BTreeMap<NodeId, Vec<NodeId>>,
    pub early_kills: Vec<EarlyKill>,
}

/// A daemon that must be killed while something still needs it.
#[derive(Debug)]
pub struct EarlyKill {
    pub server: NodeId,
    pub served: NodeId,
}

pub fn apply(graph: &mut Graph, goal: Goal, retries: &RetryState) -> RemovedEdges {
    let mut removed = RemovedEdges::default();
    let may_move = (Goal::Mounts..=Goal::Everything).contains(&goal);
    if may_move && !retries.failed.is_empty() {
        let has_savers = savers::may_be_any(graph, retries);
        for node in stuck_mounts(graph, retries) {
            let is_in_fuse =
                || graph.parent_mounts(node).any(|it| graph.backing(it) == Some(Backing::Fuse));
            if (!has_savers || is_in_fuse())
                && can_move(graph, node, &removed, retries)
                && blocks_other_storage(graph, node)
            {
                move_mount(graph, node, &mut removed);
            }
        }
    }
    if retries.escalation >= Escalation::StopPostponing {
        let daemons = fuse_daemons(graph, retries);
        for served in graph.ids() {
            let holds = &mut graph.nodes[served].holds;
            let servers = holds.iter().map(|edge| edge.node).filter(|it| daemons.contains(it));
            removed.early_kills.extend(servers.map(|server| EarlyKill { server, served }));
            holds.retain(|edge| !daemons.contains(&edge.node));
        }
    }
    while let Some(cycle) = cycles::find(graph) {
        let kind_at = |position: usize| {
            let link = cycle[position % cycle.len()];
            graph.nodes[link.node].holds[link.edge].kind
        };
        let positions = || 0..cycle.len();
        let is_innermost_mount = |&position: &usize| {
            kind_at(position) == Dependency::MountedOn
                && kind_at(position + cycle.len() - 1) != Dependency::MountedOn
        };
        let mut mounts = positions().filter(is_innermost_mount).map(|it| cycle[it].node);
        if let Some(node) = mounts.find(|&it| may_move && can_move(graph, it, &removed, retries)) {
            move_mount(graph, node, &mut removed);
            continue;
        }
        let least_certain = [Dependency::ServedBy, Dependency::UsesPath, Dependency::Opens];
        let position = least_certain
            .iter()
            .find_map(|&kind| positions().find(|&position| kind_at(position) == kind));
        let link = cycle[position.unwrap_or(0)];
        let edge = graph.nodes[link.node].holds.remove(link.edge);
        if edge.kind == Dependency::ServedBy {
            removed.early_kills.push(EarlyKill { server: edge.node, served: link.node });
        }
    }
    removed
}

/// Those that this teardown ends, and has not given up on.
fn fuse_daemons(graph: &Graph, retries: &RetryState) -> Vec<NodeId> {
    let is_daemon = |&node: &NodeId| {
        graph.process(node).is_some_and(|it| it.role == Some(DaemonRole::Fuse))
            && !graph.nodes[node].kept
            && retries.timed_out.get(&graph.key(node)).is_none()
    };
    graph.ids().filter(is_daemon).collect()
}

fn move_mount(graph: &mut Graph, node: NodeId, removed: &mut RemovedEdges) {
    let holds = &mut graph.nodes[node].holds;
    let ends = |edge: &Edge| edge.kind.is_by_mount_point();
    removed.moved.insert(node, holds.iter().filter(|it| ends(it)).map(|it| it.node).collect());
    holds.retain(|edge| !ends(edge));
}

fn can_move(graph: &Graph, node: NodeId, removed: &RemovedEdges, retries: &RetryState) -> bool {
    let Some(index) = graph.mount_index(node) else { return false };
    let is_inside = |inner, outer| graph.parent_mounts(inner).any(|parent| parent == outer);
    // Of two nested mounts, moving one changes the other's path, so the second waits for the next
    // round.
    let nests = (removed.moved.keys())
        .any(|&other| other == node || is_inside(node, other) || is_inside(other, node));
    let was_tried =
        retries.attempted.contains(&StepKey { resource: graph.key(node), kind: StepKind::Move });
    graph.tree.is_reachable(index) && !graph.nodes[node].kept && !nests && !was_tried
}

/// Whether the mount keeps another file system busy, merely by being mounted in it.
fn blocks_other_storage(graph: &Graph, node: NodeId) -> bool {
    let filesystem = |node| graph.mount_index(node).map(|it| graph.snapshot.mounts[it].filesystem);
    let mut released = graph.parent_mounts(node).take_while(|&parent| !graph.nodes[parent].kept);
    released.any(|parent| {
        graph.backing(parent) != Some(Backing::Memory) && filesystem(parent) != filesystem(node)
    })
}

/// The mounts that are stuck for a reason of their own, and not only because of their children.
fn stuck_mounts(graph: &Graph, retries: &RetryState) -> Vec<NodeId> {
    let has_failed = |node| retries.failed.contains(&graph.key(node));
    let seeds = (graph.ids())
        .filter(|&node| has_failed(node) || graph.filesystem_of(node).is_some_and(has_failed));
    let stuck = graph.below(seeds, |kind| !kind.is_by_mount_point());
    let mounts = graph.ids().filter(|&node| stuck[node] && graph.mount_index(node).is_some());
    // A path lookup through a dead server hangs, so its whole subtree moves.
    let outermost = |node| {
        let served = graph.parent_mounts(node).filter(|&parent| graph.has_server(parent));
        served.filter(|&parent| blocks_other_storage(graph, parent)).last().unwrap_or(node)
    };
    mounts.map(outermost).collect()
}
