//! The steps of a round that releases things. `sync.rs` and `force.rs` add theirs to it.

use super::break_cycles::RemovedEdges;
use super::moves::{Location, Moves};
use super::{Draft, Escalation, Goal, force, sync};
use crate::storage::{
    Backing, DaemonRole, Dependency, Device, DeviceKind, Edge, Holders, IfBusy, Item, Keep, NodeId,
    Operation, Process, StepId, StepKind,
};
use index_vec::IndexVec;

pub fn plan(draft: &mut Draft, goal: Goal, removed: &RemovedEdges) {
    let holders = draft.graph.holders();
    let moves = Moves::plan(draft, removed);
    let syncs = sync::plan_filesystems(draft, goal, &holders, &moves, removed);
    sync::plan_devices(draft);
    let sync_all = sync::plan_sync_all(draft);
    if goal > Goal::Sync {
        let steps = draft.graph.per_node(None);
        let mut releases = Releases { draft, holders: &holders, moves: &moves, steps };
        releases.add(goal);
        releases.order_by_dependencies(&syncs, removed);
        releases.order_kills_after_syncs();
        let Releases { draft, steps, .. } = releases;
        force::plan(draft, &steps, &moves);
        free_memory_first(draft, sync_all);
    }
    sync::resume_first(draft, &holders);
}

struct Releases<'a, 'b> {
    draft: &'b mut Draft<'a>,
    holders: &'b Holders,
    moves: &'b Moves,
    /// The step that releases each node.
    steps: IndexVec<NodeId, Option<StepId>>,
}

impl Releases<'_, '_> {
    fn add(&mut self, goal: Goal) {
        let graph = self.draft.graph;
        let mut edges = graph.nodes.iter().flat_map(|node| &node.holds);
        let has_servers = edges.any(|edge| edge.kind == Dependency::ServedBy);
        let is_suspended =
            |device: &Device| device.is_suspended() || device.is_reencryption_hot_zone();
        let has_suspended = graph.snapshot.devices.iter().any(is_suspended);
        let is_goal = |&node: &NodeId| match graph.nodes[node].item {
            _ if graph.nodes[node].kept => false,
            Item::Device(index) => self.is_device_goal(node, &graph.snapshot.devices[index], goal),
            Item::Process(index) => {
                let process = &graph.snapshot.processes[index];
                (has_suspended && sync::may_own_suspension(process))
                    || self.is_process_goal(process, goal, has_servers)
            }
            Item::AllFilesystems => false,
            _ => true,
        };
        let wanted = self.holders.above(graph.ids().filter(is_goal), |_| true);
        for node in graph.ids().filter(|&node| wanted[node] && !graph.nodes[node].kept) {
            let (operation, moved_by) = self.operation(node, has_suspended);
            let is_forced = graph.process(node).is_some() && self.draft.has_timed_out(node);
            let kind = if is_forced { StepKind::Force } else { StepKind::Release };
            let step = self.draft.add(node, kind, operation);
            self.draft.steps[step].needs.extend(moved_by);
            self.steps[node] = Some(step);
        }
    }

    fn is_device_goal(&self, node: NodeId, device: &Device, goal: Goal) -> bool {
        match device.kind {
            DeviceKind::Loop { .. } => true,
            DeviceKind::Dm { .. } if device.is_multipath() => goal >= Goal::Multipath,
            DeviceKind::Dm { .. } => goal >= Goal::Dm,
            _ => goal == Goal::Everything && self.has_removal(node, device),
        }
    }

    /// A process that is no goal is killed only as the holder of something that is.
    fn is_process_goal(&self, process: &Process, goal: Goal, has_servers: bool) -> bool {
        match process.role {
            Some(DaemonRole::Fuse) => true,
            Some(DaemonRole::Nbd | DaemonRole::Mdmon) => goal == Goal::Everything,
            Some(DaemonRole::Transport) => false,
            None => {
                let kills_all = self.draft.retries.escalation >= Escalation::KillRemaining;
                (kills_all && !(process.spared && has_servers))
                    || self.draft.graph.keep == Keep::RunningRoot
            }
        }
    }

    /// Whether the device gets a `Remove` step. For a plain disk that is only an O_EXCL open, since
    /// another namespace or a lazy unmount can keep the file system open after umount(2).
    fn has_removal(&self, node: NodeId, device: &Device) -> bool {
        let graph = self.draft.graph;
        let is_filesystem =
            |edge: &Edge| matches!(graph.nodes[edge.node].item, Item::Filesystem(_));
        device.is_assembled()
            || device.in_bcache
            || self.holders.of(node).iter().any(is_filesystem)
            || self.draft.has_failed(node)
    }

    /// What releases `node`, and the move that must come first.
    fn operation(&self, node: NodeId, has_suspended: bool) -> (Operation, Option<StepId>) {
        let graph = self.draft.graph;
        let snapshot = &graph.snapshot;
        let operation = match graph.nodes[node].item {
            Item::Mount(index) => {
                let Location { path, moved_by } = self.moves.locate_mount(graph, index);
                let is_memory = graph.backing(node) == Some(Backing::Memory);
                let unmount = if is_memory { Operation::Detach } else { Operation::Unmount };
                return (unmount(path), moved_by);
            }
            Item::Swap(index) => match graph.lower(node).find_map(|lower| graph.device(lower)) {
                Some(device) => Operation::Swapoff(device.path()),
                None => {
                    let path = &snapshot.swaps[index].path;
                    let file = self.moves.locate(graph, graph.tree.containing(path), path);
                    return (Operation::Swapoff(file.path), file.moved_by);
                }
            },
            Item::HiddenSuperblock(_) => {
                let read_only = self.draft.retries.escalation >= Escalation::RemountReadOnly;
                self.draft
                    .mount_by_device(node, read_only, IfBusy::Succeed)
                    .unwrap_or(Operation::Nothing)
            }
            Item::Device(index) if self.has_removal(node, &snapshot.devices[index]) => {
                let write_back = self.draft.may_cache_in_ram(node);
                Operation::Remove { device: snapshot.devices[index].clone(), write_back }
            }
            Item::Process(index) => {
                let process = &snapshot.processes[index];
                let has_work_to_finish = match process.role {
                    Some(role) => role != DaemonRole::Transport,
                    None => has_suspended && process.controls_dm,
                };
                let graceful = has_work_to_finish && !self.draft.has_timed_out(node);
                Operation::Kill { pid: process.pid, graceful }
            }
            Item::Filesystem(_) | Item::Device(_) | Item::AllFilesystems => Operation::Nothing,
        };
        (operation, None)
    }

    /// `syncs` has the steps that sync each file system or remount it read-only.
    fn order_by_dependencies(
        &mut self,
        syncs: &IndexVec<NodeId, Vec<StepId>>,
        removed: &RemovedEdges,
    ) {
        let graph = self.draft.graph;
        for node in graph.ids() {
            let Some(step) = self.steps[node] else { continue };
            let step = &mut self.draft.steps[step];
            for holder in self.holders.of(node) {
                // The kernel refuses to release what is in use, so an uncertain holder need not
                // prevent a try.
                let is_uncertain = matches!(holder.kind, Dependency::UsesPath | Dependency::Opens);
                let earlier = if is_uncertain { &mut step.after } else { &mut step.needs };
                earlier.extend(self.steps[holder.node]);
            }
            let is_synced_here = |&filesystem: &NodeId| {
                graph.mount_index(node).map(Item::Filesystem) == Some(graph.nodes[filesystem].item)
            };
            if let Some(filesystem) = graph.filesystem_of(node).filter(is_synced_here) {
                step.after.extend(&syncs[filesystem]);
            }
        }
        for (&node, freed) in &removed.moved {
            let moved_by = graph.mount_index(node).map(|index| self.moves.steps[&index]);
            for step in freed.iter().filter_map(|&freed| self.steps[freed]) {
                self.draft.steps[step].needs.extend(moved_by);
            }
        }
        for kill in &removed.early_kills {
            let Some(step) = self.steps[kill.server] else { continue };
            let users = self.holders.above([kill.served], Dependency::carries_data);
            let syncs = graph.ids().filter(|&user| users[user]).flat_map(|user| &syncs[user]);
            self.draft.steps[step].after.extend(syncs);
        }
    }

    /// Nothing shows that a process serves a disk: an NFS or iSCSI server in a pod, ublk, a VPN.
    /// So one that could is killed only once every file system is synced. While a sync of an
    /// earlier round still runs, the executor fails `all_synced`, which skips the kills in this round.
    fn order_kills_after_syncs(&mut self) {
        let graph = self.draft.graph;
        let servers =
            graph.ids().filter(|&node| graph.process(node).is_some_and(Process::may_serve_unseen));
        let kills: Vec<StepId> = servers.filter_map(|node| self.steps[node]).collect();
        if kills.is_empty() {
            return;
        }
        let steps = &self.draft.steps;
        let syncs = steps.indices().filter(|&step| steps[step].kind == StepKind::Sync).collect();
        let all_synced =
            self.draft.add(graph.all_filesystems, StepKind::Release, Operation::Nothing);
        self.draft.steps[all_synced].after = syncs;
        for kill in kills {
            self.draft.steps[kill].needs.push(all_synced);
        }
    }
}

/// Unmounts each tmpfs before swapoff(2), which would read its pages back into RAM, where they may
/// not fit. sync(2) is ordered after them too, so that it has fewer superblocks to visit.
fn free_memory_first(draft: &mut Draft, sync_all: Option<StepId>) {
    let steps = &draft.steps;
    let is_swapoff = |&step: &StepId| matches!(steps[step].operation, Operation::Swapoff(_));
    let is_ready_detach = |&step: &StepId| {
        matches!(steps[step].operation, Operation::Detach(_)) && steps[step].needs.is_empty()
    };
    if draft.retries.failed.is_empty() {
        let detaches: Vec<StepId> = steps.indices().filter(is_ready_detach).collect();
        let followers: Vec<StepId> = steps.indices().filter(is_swapoff).chain(sync_all).collect();
        followers.into_iter().for_each(|step| draft.steps[step].after.extend(&detaches));
    }
}
