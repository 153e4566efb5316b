//! Turns the unmount of a network or FUSE file system whose server timed out into a forced one.

use super::Draft;
use super::moves::{Location, Moves};
use super::savers::Savers;
use crate::gate::Permit;
use crate::storage::{DeviceNumber, Graph, MountIndex, NodeId, Operation, StepId, StepKind};
use index_vec::{IndexVec, index_vec};
use std::collections::{BTreeSet, HashMap};

/// Such a mount goes with its whole subtree, since any path lookup into it would hang.
pub fn plan(
    draft: &mut Draft,
    releases: &IndexVec<NodeId, Option<StepId>>,
    moves: &Moves,
    savers: &Savers,
) {
    let graph = draft.graph;
    if draft.retries.timed_out.0.is_empty() {
        return;
    }
    let dead = dead_mounts(draft);
    let mut forced_by: IndexVec<MountIndex, _> = index_vec![None; graph.snapshot.mounts.len()];
    for &index in &graph.tree.top_down {
        let inherited = graph.tree.parent[index].and_then(|parent| forced_by[parent]);
        forced_by[index] = inherited.filter(|_| !moves.has_move_step(index));
        let Some(node) = graph.mount_nodes[index] else { continue };
        let Some(id) = releases[node] else { continue };
        let step = &mut draft.steps[id];
        if let Some(force) = forced_by[index] {
            (step.operation, step.needs, step.after) =
                (Operation::Nothing, vec![force], Vec::new());
        } else if let Some((&permit, _)) = dead.get(&node).zip(savers.permit(node)) {
            let Location { path: point, moved_by } = moves.locate_mount(graph, index);
            let cover = graph.tree.cover[index].and_then(|it| releases[graph.mount_nodes[it]?]);
            step.kind = StepKind::Force;
            step.operation =
                Operation::ForceUnmount { point, filesystems: same_server(graph, index), permit };
            (step.needs, step.after) = (moved_by.into_iter().chain(cover).collect(), Vec::new());
            forced_by[index] = Some(id);
        }
    }
}

/// Each with the permit of the step that timed out on it.
fn dead_mounts(draft: &Draft) -> HashMap<NodeId, Permit> {
    let graph = draft.graph;
    // The path lookup of a mount may be what hung.
    let nearest_server = |mount| {
        [mount].into_iter().chain(graph.parent_mounts(mount)).find(|&it| graph.has_server(it))
    };
    let mut dead = HashMap::new();
    for &mount in graph.mount_nodes.iter().flatten() {
        let parts = [mount].into_iter().chain(graph.filesystem_of(mount));
        let Some(permit) = parts.filter_map(|it| draft.given_up(it)).max() else { continue };
        // A disk that has timed out below a mount says nothing of the server above it.
        let is_the_lookup = graph.has_server(mount) || draft.has_timed_out(mount);
        if let Some(server) = nearest_server(mount).filter(|_| is_the_lookup) {
            dead.entry(server)
                .and_modify(|it: &mut Permit| *it = permit.max(*it))
                .or_insert(permit);
        }
    }
    dead
}

/// The file system of a mount, and those inside it that have the same server.
fn same_server(graph: &Graph, index: MountIndex) -> Vec<DeviceNumber> {
    let outer = &graph.snapshot.mounts[index];
    let address = outer.option_values("addr").next();
    let inside = graph.snapshot.mounts.iter().filter(|it| it.point.starts_with(&outer.point));
    let alike = inside.filter(|it| address.is_some() && it.option_values("addr").next() == address);
    let filesystems: BTreeSet<_> = alike.chain([outer]).map(|it| it.filesystem).collect();
    filesystems.into_iter().collect()
}
