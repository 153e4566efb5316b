//! Plans MS_MOVE for the mounts that are stuck or on a dependency cycle, and computes the new paths
//! below them.

use super::Draft;
use super::break_cycles::RemovedEdges;
use crate::storage::moved_mounts::destination;
use crate::storage::{Graph, MountIndex, Operation, StepId, StepKind};
use index_vec::IndexVec;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

/// The mounts that this round moves.
pub struct Moves {
    pub steps: HashMap<MountIndex, StepId>,
    /// For each mount, the mount whose move takes it along.
    moved_with: IndexVec<MountIndex, Option<MountIndex>>,
}

/// Where something is once this round's moves are done.
pub struct Location {
    pub path: PathBuf,
    /// The move that takes it there.
    pub moved_by: Option<StepId>,
}

impl Moves {
    pub fn plan(draft: &mut Draft, removed: &RemovedEdges) -> Self {
        let graph = draft.graph;
        let mut steps = HashMap::new();
        for &node in removed.moved.keys() {
            let Some(index) = graph.mount_index(node) else { continue };
            let mount = &graph.snapshot.mounts[index];
            let operation = Operation::Move { from: mount.point.clone(), to: destination(mount) };
            steps.insert(index, draft.add(node, StepKind::Move, operation));
        }
        let mut moved_with = index_vec::index_vec![None; graph.snapshot.mounts.len()];
        for &index in &graph.tree.top_down {
            let inherited = graph.tree.parent[index].and_then(|parent| moved_with[parent]);
            moved_with[index] = steps.contains_key(&index).then_some(index).or(inherited);
        }
        Self { steps, moved_with }
    }

    pub fn has_move_step(&self, mount: MountIndex) -> bool {
        self.steps.contains_key(&mount)
    }

    /// Where `path`, which is on `mount`, will be after this round's moves.
    pub fn locate(&self, graph: &Graph, mount: Option<MountIndex>, path: &Path) -> Location {
        let Some(moved) = mount.and_then(|mount| self.moved_with[mount]) else {
            return Location { path: path.to_owned(), moved_by: None };
        };
        let mount = &graph.snapshot.mounts[moved];
        let mut located = destination(mount);
        located.extend(path.strip_prefix(&mount.point).unwrap_or(path));
        Location { path: located, moved_by: Some(self.steps[&moved]) }
    }

    pub fn locate_mount(&self, graph: &Graph, index: MountIndex) -> Location {
        self.locate(graph, Some(index), &graph.snapshot.mounts[index].point)
    }
}
