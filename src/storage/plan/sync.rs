//! The steps that write data out, and those that let it through, before anything is released.

use super::break_cycles::RemovedEdges;
use super::moves::{Location, Moves};
use super::savers::Savers;
use super::{Draft, Escalation, Goal};
use crate::gate::{self, Permit};
use crate::storage::{
    Backing, Dependency, DeviceKind, Graph, Holders, IfBusy, Item, MountIndex, NodeId, Operation,
    Process, ReadOnly, Step, StepId, StepKind,
};
use index_vec::{IndexVec, index_vec};

/// Syncs every file system at once, so that none waits behind a stuck one.
/// Returns the steps of each.
pub fn plan_filesystems(
    draft: &mut Draft,
    goal: Goal,
    holders: &Holders,
    moves: &Moves,
    removed: &RemovedEdges,
    savers: &Savers,
) -> IndexVec<NodeId, Vec<StepId>> {
    let graph = draft.graph;
    let served = removed.early_kills.iter().map(|kill| kill.served);
    let loses_its_server = holders.above(served, Dependency::carries_data);
    // A server that is answering a sync needs its own file system writable.
    let server_may_write = draft.retries.running.is_syncing
        && graph.snapshot.processes.iter().any(Process::may_serve_unseen);
    let is_stuck = draft.retries.escalation >= Escalation::RemountReadOnly && !server_may_write;
    let is_behind_server = mounts_behind_servers(draft);
    let is_remote = above_remote_disks(graph, holders);
    let mut planned = graph.per_node(Vec::new());
    for node in graph.ids() {
        let Item::Filesystem(index) = graph.nodes[node].item else { continue };
        let mount = &graph.snapshot.mounts[index];
        let is_local = Backing::of(mount) == Backing::Block;
        let is_writable = !mount.filesystem_is_read_only();
        // A read-only local file system may still be frozen, or have an error to report.
        if !(is_local || is_writable) || draft.has_timed_out(node) {
            continue;
        }
        // A path through a server may hang, and a covered mount has none.
        let has_path = graph.tree.is_reachable(index);
        let by_device = is_local
            && (!has_path || is_behind_server[index])
            && draft.mount_by_device(node, None).is_some();
        if !has_path && !by_device {
            continue;
        }
        let Location { path, moved_by } = moves.locate_mount(graph, index);
        let is_repeat = draft.was_attempted(node, StepKind::Sync);
        let operation = |draft: &Draft, read_only: Option<ReadOnly>| {
            let (point, fstype) = (path.clone(), mount.fstype.clone());
            match read_only {
                _ if by_device => {
                    let if_busy = IfBusy::Succeed;
                    draft.mount_by_device(node, read_only.map(|it| ReadOnly { if_busy, ..it }))
                }
                Some(read_only) => Some(Operation::RemountReadOnly { point, fstype, read_only }),
                None => Some(Operation::Sync { point, fstype, is_repeat }),
            }
        };
        let permit = savers.permit(node).filter(|_| goal > Goal::Sync);
        let is_last = is_remote[node] && permit.is_some() && !graph.has_writer(holders, node);
        let kind = if is_last { StepKind::LastSync } else { StepKind::Sync };
        let sync = operation(draft, None).and_then(|sync| draft.add_once(node, kind, sync));
        planned[node].extend(sync);

        let wants_read_only = is_writable && (loses_its_server[node] || (is_stuck && is_local));
        let remount = (permit.filter(|_| wants_read_only))
            .and_then(|permit| operation(draft, Some(ReadOnly { if_busy: IfBusy::Fail, permit })))
            .and_then(|remount| draft.add_once(node, StepKind::RemountReadOnly, remount));
        if let Some(remount) = remount {
            draft.steps[remount].after.extend(sync);
            planned[node].push(remount);
        }
        for &step in planned[node].iter().filter(|_| !by_device) {
            draft.steps[step].needs.extend(moved_by);
        }
    }
    planned
}

/// Marks the network disks and multipath maps, and all that lies on them.
fn above_remote_disks(graph: &Graph, holders: &Holders) -> IndexVec<NodeId, bool> {
    let remote = graph.devices().filter(|(_, it)| it.is_remote() || it.is_multipath());
    holders.above(remote.map(|(node, _)| node), Dependency::carries_data)
}

/// For signalling a process that could be serving a sync. Call it once this round's are planned.
pub fn all_synced(draft: &Draft) -> Option<Permit> {
    // Each kill repeats sync(2), so processes that keep coming would put the signal off for ever.
    let is_repeat = |step: &Step| {
        step.operation == Operation::SyncAll
            && draft.retries.escalation >= Escalation::StopPostponing
    };
    let is_awaited =
        |step: &&Step| step.kind.is_sync() && !is_repeat(step) && !draft.retries.is_rehearsal;
    let planned = draft.steps.iter().filter(is_awaited).map(|_| None);
    gate::after(planned.chain(draft.retries.running.syncs.iter().copied()))
}

/// For each mount, whether its path lookup passes through a network or FUSE mount.
fn mounts_behind_servers(draft: &Draft) -> IndexVec<MountIndex, bool> {
    let graph = draft.graph;
    let mut is_behind = index_vec![false; graph.snapshot.mounts.len()];
    for &index in &graph.tree.top_down {
        is_behind[index] = graph.tree.parent[index].is_some_and(|parent| {
            is_behind[parent] || Backing::of(&graph.snapshot.mounts[parent]).has_server()
        });
    }
    is_behind
}

/// Adds to `syncs` the steps that a device's removal must follow.
pub fn plan_devices(
    draft: &mut Draft,
    goal: Goal,
    holders: &Holders,
    is_wanted: &IndexVec<NodeId, bool>,
    syncs: &mut IndexVec<NodeId, Vec<StepId>>,
) {
    let graph = draft.graph;
    let is_remote = above_remote_disks(graph, holders);
    let has_trouble = goal > Goal::Sync && !draft.retries.failed.is_empty();
    for (node, device) in graph.devices() {
        match device.kind {
            // A resync would slow every sync down, and its I/O would look like the progress of a
            // stuck one. A reshape must run on: only it lets through the writes near its position
            // (`make_stripe_request` in raid5.c).
            DeviceKind::Md { resyncing: true, .. } => {
                draft.add_once(node, StepKind::StopResync, Operation::StopResync(device.clone()));
            }
            // reboot(2) flushes each disk's cache, and would hang on an unreachable one. Flush it
            // now, so that it times out in parallel with the rest.
            DeviceKind::RemoteDisk => {
                draft.add_once(node, StepKind::Sync, Operation::Flush(device.clone()));
            }
            _ => {}
        }
        // The removal of a mapping needs no answer from its disk.
        let stays = !(device.is_assembled() && is_wanted[node]);
        if has_trouble
            && is_remote[node]
            && stays
            && holders.of(node).is_empty()
            && !device.is_suspended()
        {
            let flush = Operation::FlushUnclaimed(device.clone());
            syncs[node].extend(draft.add_once(node, StepKind::LastSync, flush));
        }
    }
}

/// Only sync(2) reaches a lazily unmounted vfat, exfat or ntfs3: nothing in /sys lists them.
pub fn plan_sync_all(draft: &mut Draft) -> Option<StepId> {
    let node = draft.graph.all_filesystems;
    if draft.has_timed_out(node) {
        return None;
    }
    draft.add_once(node, StepKind::Sync, Operation::SyncAll)
}

/// Whether a mapping may be suspended on its behalf. multipathd only does that for a moment.
pub fn may_own_suspension(process: &Process) -> bool {
    process.controls_dm && process.role.is_none()
}

/// Resumes the suspended mappings that something lies on, once no process can be working under
/// their suspension. Every step waits for the mappings below it.
pub fn resume_first(draft: &mut Draft, holders: &Holders) {
    let graph = draft.graph;
    let owners = graph.ids().filter(|&node| graph.process(node).is_some_and(may_own_suspension));
    let Some(permit) = gate::without(owners.map(|node| draft.given_up(node))) else { return };
    for (node, device) in graph.devices().filter(|(_, device)| device.is_suspended()) {
        // An unused one can be removed as it is. If that fails, the kernel holds it.
        if holders.of(node).is_empty() && !draft.has_failed(node) {
            continue;
        }
        let operation = Operation::Resume(device.clone(), permit);
        let Some(resume) = draft.add_once(node, StepKind::Resume, operation) else { continue };
        let above = holders.above([node], Dependency::carries_data);
        for (id, step) in draft.steps.iter_mut_enumerated() {
            if above[step.node]
                && id != resume
                && !matches!(step.kind, StepKind::Move | StepKind::Resume)
            {
                step.after.push(resume);
            }
        }
    }
    order_resumes_from_the_bottom(draft);
}

/// Resuming a thin pool or a snapshot reads its metadata from the mappings below.
fn order_resumes_from_the_bottom(draft: &mut Draft) {
    let steps = draft.steps.iter_enumerated().filter(|(_, step)| step.kind == StepKind::Resume);
    let resumes: Vec<(StepId, NodeId)> = steps.map(|(id, step)| (id, step.node)).collect();
    for &(upper, node) in &resumes {
        let below = draft.graph.list_below(node, Dependency::carries_data);
        let lower = resumes.iter().filter(|&&(id, node)| id != upper && below.contains(&node));
        draft.steps[upper].after.extend(lower.map(|&(id, _)| id));
    }
}
