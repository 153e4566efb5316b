//! The steps of a round that releases things. `sync.rs` and `force.rs` add theirs to it.

use super::break_cycles::RemovedEdges;
use super::moves::{Location, Moves};
use super::savers::Savers;
use super::{Draft, Escalation, Goal, force, sync};
use crate::gate::{self, Permit};
use crate::storage::{
    Backing, DaemonRole, Dependency, Device, DeviceKind, Edge, Holders, IfBusy, Item, Keep, Manner,
    NodeId, Operation, Process, ReadOnly, StepId, StepKind,
};
use index_vec::IndexVec;

/// Returns [`super::Plan::is_quiet`].
pub fn plan(draft: &mut Draft, goal: Goal, removed: &RemovedEdges) -> bool {
    let holders = draft.graph.holders();
    let is_wanted = Goals { draft, holders: &holders }.wanted(goal);
    let savers = Savers::find(draft, &holders, &is_wanted);
    let moves = Moves::plan(draft, removed);
    let mut syncs = sync::plan_filesystems(draft, goal, &holders, &moves, removed, &savers);
    sync::plan_devices(draft, goal, &holders, &is_wanted, &mut syncs);
    let sync_all = sync::plan_sync_all(draft);
    if goal > Goal::Sync {
        let steps = draft.graph.per_node(None);
        let all_synced = sync::all_synced(draft);
        let mut releases = Releases {
            draft,
            holders: &holders,
            moves: &moves,
            savers: &savers,
            all_synced,
            steps,
        };
        releases.add(&is_wanted);
        releases.order_by_dependencies(&syncs, removed);
        let Releases { draft, steps, .. } = releases;
        force::plan(draft, &steps, &moves, &savers);
        free_memory_first(draft, sync_all);
    }
    sync::resume_first(draft, &holders);
    goal > Goal::Sync && savers.are_only_fuse_daemons()
}

struct Goals<'a, 'b> {
    draft: &'b Draft<'a>,
    holders: &'b Holders,
}

impl Goals<'_, '_> {
    /// What `goal` takes away, and all that holds any of that.
    fn wanted(&self, goal: Goal) -> IndexVec<NodeId, bool> {
        let graph = self.draft.graph;
        let mut edges = graph.nodes.iter().flat_map(|node| &node.holds);
        let has_servers = edges.any(|edge| edge.kind == Dependency::ServedBy);
        let has_suspended = has_suspended(self.draft);
        let is_goal = |&node: &NodeId| match graph.nodes[node].item {
            _ if graph.nodes[node].kept || goal == Goal::Sync => false,
            Item::Device(index) => self.is_device_goal(node, &graph.snapshot.devices[index], goal),
            Item::Process(index) => {
                let process = &graph.snapshot.processes[index];
                (has_suspended && sync::may_own_suspension(process))
                    || self.is_process_goal(process, goal, has_servers)
            }
            Item::AllFilesystems => false,
            _ => true,
        };
        self.holders.above(graph.ids().filter(is_goal), |_| true)
    }

    fn is_device_goal(&self, node: NodeId, device: &Device, goal: Goal) -> bool {
        match device.kind {
            DeviceKind::Loop { .. } => true,
            DeviceKind::Dm { .. } if device.is_multipath() => goal >= Goal::Multipath,
            DeviceKind::Dm { .. } => goal >= Goal::Dm,
            _ => goal == Goal::Everything && has_removal(self.draft, self.holders, node, device),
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
}

fn has_suspended(draft: &Draft) -> bool {
    let is_suspended = |it: &Device| it.is_suspended() || it.is_reencryption_hot_zone();
    draft.graph.snapshot.devices.iter().any(is_suspended)
}

/// Whether the device gets a `Remove` step. For a plain disk that is only an O_EXCL open, since
/// another namespace or a lazy unmount can keep the file system open after umount(2).
fn has_removal(draft: &Draft, holders: &Holders, node: NodeId, device: &Device) -> bool {
    let is_filesystem =
        |edge: &Edge| matches!(draft.graph.nodes[edge.node].item, Item::Filesystem(_));
    device.is_assembled()
        || device.in_bcache
        || holders.of(node).iter().any(is_filesystem)
        || draft.has_failed(node)
}

struct Releases<'a, 'b> {
    draft: &'b mut Draft<'a>,
    holders: &'b Holders,
    moves: &'b Moves,
    savers: &'b Savers,
    /// For signalling a process that could be serving a disk.
    all_synced: Option<Permit>,
    /// The step that releases each node.
    steps: IndexVec<NodeId, Option<StepId>>,
}

impl Releases<'_, '_> {
    fn add(&mut self, is_wanted: &IndexVec<NodeId, bool>) {
        let graph = self.draft.graph;
        let has_suspended = has_suspended(self.draft);
        for node in graph.ids().filter(|&node| is_wanted[node] && !graph.nodes[node].kept) {
            let (operation, moved_by) = match graph.process(node) {
                Some(process) => (self.signal(node, process, has_suspended), None),
                None => self.operation(node),
            };
            let is_forced = matches!(operation, Some(Operation::Kill(..)));
            let kind = if is_forced { StepKind::Force } else { StepKind::Release };
            let step = self.draft.add(node, kind, operation.unwrap_or(Operation::Postponed));
            self.draft.steps[step].needs.extend(moved_by);
            self.steps[node] = Some(step);
        }
    }

    /// What releases `node` if there is a permit for that, and the move that must come first.
    fn operation(&self, node: NodeId) -> (Option<Operation>, Option<StepId>) {
        let graph = self.draft.graph;
        let snapshot = &graph.snapshot;
        let operation = match graph.nodes[node].item {
            Item::Mount(index) => {
                let Location { path, moved_by } = self.moves.locate_mount(graph, index);
                let is_memory = graph.backing(node) == Some(Backing::Memory);
                let unmount = if is_memory { Operation::Detach } else { Operation::Unmount };
                return (self.savers.permit(node).map(|permit| unmount(path, permit)), moved_by);
            }
            Item::Swap(index) => match graph.lower(node).find_map(|lower| graph.device(lower)) {
                Some(device) => Operation::Swapoff(device.path()),
                None => {
                    let path = &snapshot.swaps[index].path;
                    let file = self.moves.locate(graph, graph.tree.containing(path), path);
                    return (Some(Operation::Swapoff(file.path)), file.moved_by);
                }
            },
            Item::HiddenSuperblock(_) => {
                // Its holder may be the kernel's NFS server, and a sync may be waiting for that.
                let retries = self.draft.retries;
                let is_stuck = retries.escalation >= Escalation::RemountReadOnly
                    && !retries.running.is_syncing;
                let permit = self.savers.permit(node).filter(|_| is_stuck);
                let read_only = permit.map(|permit| ReadOnly { if_busy: IfBusy::Succeed, permit });
                self.draft.mount_by_device(node, read_only).unwrap_or(Operation::Nothing)
            }
            Item::Device(index)
                if has_removal(self.draft, self.holders, node, &snapshot.devices[index]) =>
            {
                let write_back = self.draft.may_cache_in_ram(node);
                Operation::Remove { device: snapshot.devices[index].clone(), write_back }
            }
            _ => Operation::Nothing,
        };
        (Some(operation), None)
    }

    /// Nothing shows that a process serves a disk: an NFS or iSCSI server in a pod, ublk, a VPN.
    /// So one that could is signalled only once every file system is synced.
    fn signal(&self, node: NodeId, process: &Process, has_suspended: bool) -> Option<Operation> {
        let pid = process.pid;
        if let Some(permit) = self.draft.given_up(node) {
            return Some(Operation::Kill(pid, permit));
        }
        // It is in its grace, or may be the helper of one that is.
        if self.draft.retries.running.saving.contains(&pid) {
            return None;
        }
        let may_serve = process.may_serve_unseen() && !process.is_dying;
        let permit = if may_serve { self.all_synced } else { gate::after([]) }?;
        let manner = match process.role {
            _ if process.is_dying => return Some(Operation::Kill(pid, permit)),
            Some(DaemonRole::Fuse) => Manner::FuseDaemon,
            Some(DaemonRole::Nbd | DaemonRole::Mdmon) => Manner::Daemon,
            None if has_suspended && process.controls_dm => Manner::Daemon,
            _ if process.ignores_sigterm => return Some(Operation::Kill(pid, permit)),
            _ => Manner::Process,
        };
        Some(Operation::Terminate { pid, manner, permit })
    }

    /// `syncs` has the steps that sync each file system or device, or remount it read-only.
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
            if graph.device(node).is_some() {
                step.after.extend(&syncs[node]);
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
}

/// Unmounts each tmpfs before swapoff(2), which would read its pages back into RAM, where they may
/// not fit. sync(2) is ordered after them too, so that it has fewer superblocks to visit.
fn free_memory_first(draft: &mut Draft, sync_all: Option<StepId>) {
    let steps = &draft.steps;
    let is_swapoff = |&step: &StepId| matches!(steps[step].operation, Operation::Swapoff(_));
    let is_ready_detach = |&step: &StepId| {
        matches!(steps[step].operation, Operation::Detach(..)) && steps[step].needs.is_empty()
    };
    if draft.retries.failed.is_empty() {
        let detaches: Vec<StepId> = steps.indices().filter(is_ready_detach).collect();
        let followers: Vec<StepId> = steps.indices().filter(is_swapoff).chain(sync_all).collect();
        followers.into_iter().for_each(|step| draft.steps[step].after.extend(&detaches));
    }
}
