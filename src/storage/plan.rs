//! Turns the graph, and what earlier rounds found, into steps. No I/O.
//!
//! `tests.rs` has an example of each rule.

mod break_cycles;
mod force;
mod io_path;
mod moves;
mod permits;
mod quiesce;
mod release;
mod savers;
mod sync;
#[cfg(test)]
mod tests;

pub use io_path::IoPath;
pub use permits::Permits;
pub use quiesce::RetainedKey;

use super::{
    Dependency, DeviceKind, DeviceNumber, Graph, Item, NodeId, Operation, ReadOnly, ResourceKey,
    Step, StepId, StepKey, StepKind,
};
use crate::gate::Permit;
use break_cycles::EarlyKill;
use index_vec::IndexVec;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;

/// How far a round goes. Up to `Everything`, each goal includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    /// Resume, thaw and sync; release nothing.
    Sync,
    /// Mounts, swap and loop devices, with whatever lies between them.
    Mounts,
    Multipath,
    Dm,
    Everything,
    /// Remount read-only what is left, and keep it usable.
    ReadOnly,
    /// Give up releasing: leave the rest clean on its disks, and wipe its keys.
    Quiesce,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Escalation {
    #[default]
    None,
    /// Something is stuck: remount read-only the file systems that wait for it.
    RemountReadOnly,
    /// Something is busy and /proc shows no holder: kill every process that serves no storage.
    KillRemaining,
    /// Steps are still postponed. A FUSE mount will not go, so its daemon is asked to save all the
    /// same; or processes keep coming, so only those that are seen saving are waited for.
    StopPostponing,
}

/// What earlier rounds found. The engine passes it on to the stage in /run/pivotdown/engine.json.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct RetryState {
    /// Steps that are not to be run again.
    pub attempted: HashSet<StepKey>,
    /// Resources whose release failed, or on which any step timed out or outlasted its round.
    pub failed: HashSet<ResourceKey>,
    /// Resources whose step made no progress for its whole timeout.
    pub timed_out: Permits<ResourceKey>,
    /// The devices that held those steps' requests, and have not drained since.
    pub silent_devices: Permits<DeviceNumber>,
    #[serde(skip)]
    pub running: Running,
    #[serde(skip)]
    pub escalation: Escalation,
    #[serde(skip)]
    is_rehearsal: bool,
}

/// What earlier rounds have started, and has not ended.
#[derive(Clone, Debug, Default)]
pub struct Running {
    /// Each step, with its permit if it has timed out.
    pub steps: Vec<Option<Permit>>,
    /// Each sync, with its permit if processes need not wait for it any longer.
    pub syncs: Vec<Option<Permit>>,
    /// Whether a sync has not timed out.
    pub is_syncing: bool,
    /// The processes that are in their grace after SIGTERM, and those that have started since.
    pub saving: HashSet<i32>,
}

#[derive(Debug)]
pub struct Plan {
    /// No process is being asked to end, so only those that hold a file system may write to it.
    /// False too where processes were not looked at.
    pub is_quiet: bool,
    /// Without cycles.
    pub graph: Graph,
    pub steps: IndexVec<StepId, Step>,
    /// The volume keys that [`Goal::Quiesce`] must not wipe.
    pub retained_keys: Vec<RetainedKey>,
    early_kills: Vec<EarlyKill>,
}

impl Plan {
    pub fn new(mut graph: Graph, goal: Goal, retries: &RetryState) -> Self {
        let broken = break_cycles::apply(&mut graph, goal, retries);
        let mut draft = Draft { graph: &graph, retries, steps: IndexVec::new() };
        let (mut retained_keys, mut is_quiet) = (Vec::new(), false);
        match goal {
            Goal::ReadOnly => quiesce::plan_read_only(&mut draft),
            Goal::Quiesce => retained_keys = quiesce::plan(&mut draft),
            _ => is_quiet = release::plan(&mut draft, goal, &broken),
        }
        let steps = draft.steps;
        Self { is_quiet, graph, steps, retained_keys, early_kills: broken.early_kills }
    }

    /// As if each step ended at once, so that none is postponed to a later round. Only for showing.
    pub fn rehearsed(graph: Graph, goal: Goal) -> Self {
        Self::new(graph, goal, &RetryState { is_rehearsal: true, ..RetryState::default() })
    }

    pub fn step_key(&self, step: &Step) -> StepKey {
        StepKey { resource: self.graph.key(step.node), kind: step.kind }
    }

    /// What stays in use while a step on `node` runs, though `node` has left the kernel's tables.
    pub fn pinned_by(&self, node: NodeId) -> Vec<ResourceKey> {
        let follow = |kind| matches!(kind, Dependency::Uses | Dependency::ServedBy);
        let mut pinned = self.graph.list_below(node, follow);
        for kill in &self.early_kills {
            if pinned.contains(&kill.served) {
                pinned.push(kill.server);
            }
        }
        pinned.into_iter().map(|node| self.graph.key(node)).collect()
    }
}

/// A plan that is being built.
struct Draft<'a> {
    graph: &'a Graph,
    retries: &'a RetryState,
    steps: IndexVec<StepId, Step>,
}

impl Draft<'_> {
    fn add(&mut self, node: NodeId, kind: StepKind, operation: Operation) -> StepId {
        self.steps.push(Step::new(node, kind, operation))
    }

    fn add_once(&mut self, node: NodeId, kind: StepKind, operation: Operation) -> Option<StepId> {
        (!self.was_attempted(node, kind)).then(|| self.add(node, kind, operation))
    }

    fn was_attempted(&self, node: NodeId, kind: StepKind) -> bool {
        self.retries.attempted.contains(&StepKey { resource: self.graph.key(node), kind })
    }

    fn has_failed(&self, node: NodeId) -> bool {
        self.retries.failed.contains(&self.graph.key(node))
    }

    fn has_timed_out(&self, node: NodeId) -> bool {
        self.given_up(node).is_some()
    }

    fn given_up(&self, node: NodeId) -> Option<Permit> {
        self.retries.timed_out.get(&self.graph.key(node))
    }

    /// Reaches a file system through its device, if it has one.
    fn mount_by_device(&self, node: NodeId, read_only: Option<ReadOnly>) -> Option<Operation> {
        let graph = self.graph;
        let fstype = match graph.nodes[node].item {
            Item::HiddenSuperblock(index) => graph.snapshot.superblocks[index].fstype,
            Item::Filesystem(index) => &graph.snapshot.mounts[index].fstype,
            _ => return None,
        };
        let device = graph.lower(node).find_map(|lower| graph.device(lower))?.clone();
        Some(Operation::MountByDevice { device, fstype: Some(fstype.into()), read_only })
    }

    /// Whether a device may be a cache whose dirty blocks would go with the power.
    fn may_cache_in_ram(&self, node: NodeId) -> bool {
        let graph = self.graph;
        let is_in_ram = |node| {
            graph.device(node).is_some_and(|device| match device.kind {
                // The graph has no edge to a file in a tmpfs.
                DeviceKind::Loop { .. } => graph.lower(node).next().is_none(),
                _ => device.is_in_ram(),
            })
        };
        graph.lower(node).nth(1).is_some()
            && graph.list_below(node, Dependency::carries_data).into_iter().any(is_in_ram)
    }
}
