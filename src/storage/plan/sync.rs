//! The steps that write data out, and those that let it through, before anything is released.

use super::break_cycles::RemovedEdges;
use super::moves::{Location, Moves};
use super::{Draft, Escalation, Goal};
use crate::storage::{
    Backing, DaemonRole, Dependency, DeviceKind, Holders, IfBusy, Item, MountIndex, NodeId,
    Operation, Process, StepId, StepKind,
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
) -> IndexVec<NodeId, Vec<StepId>> {
    let graph = draft.graph;
    let served = removed.early_kills.iter().map(|kill| kill.served);
    let loses_its_server = holders.above(served, Dependency::carries_data);
    // A daemon that is writing out what it serves needs its own file system writable.
    let daemon_may_write = graph.snapshot.processes.iter().any(|process| {
        process.role == Some(DaemonRole::Fuse)
            || (draft.retries.is_syncing && process.may_serve_unseen())
    });
    let is_stuck = draft.retries.escalation >= Escalation::RemountReadOnly && !daemon_may_write;
    let is_behind_server = mounts_behind_servers(draft);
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
        let by_device = |read_only| {
            let is_better = is_local && (!has_path || is_behind_server[index]);
            is_better.then(|| draft.mount_by_device(node, read_only, IfBusy::Succeed)).flatten()
        };
        let (sync, remount, moved_by) = match by_device(false).zip(by_device(true)) {
            Some((sync, remount)) => (sync, remount, None),
            None if has_path => {
                let Location { path: point, moved_by } = moves.locate_mount(graph, index);
                let fstype = mount.fstype.clone();
                let sync = Operation::Sync { point: point.clone(), fstype: fstype.clone() };
                (
                    sync,
                    Operation::RemountReadOnly { point, fstype, if_busy: IfBusy::Fail },
                    moved_by,
                )
            }
            None => continue,
        };
        let sync = draft.add_once(node, StepKind::Sync, sync);
        planned[node].extend(sync);
        let wants_read_only = loses_its_server[node] || (is_stuck && is_local);
        let is_remounted = goal > Goal::Sync && is_writable && wants_read_only;
        let remount =
            is_remounted.then(|| draft.add_once(node, StepKind::RemountReadOnly, remount));
        if let Some(remount) = remount.flatten() {
            draft.steps[remount].after.extend(sync);
            planned[node].push(remount);
        }
        planned[node].iter().for_each(|&step| draft.steps[step].needs.extend(moved_by));
    }
    planned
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

pub fn plan_devices(draft: &mut Draft) {
    for (node, device) in draft.graph.devices() {
        match device.kind {
            // A resync would slow every sync down, and its I/O would look like the progress of a
            // stuck one.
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
    let is_owner =
        |node| graph.process(node).is_some_and(may_own_suspension) && !draft.has_timed_out(node);
    if graph.ids().any(is_owner) {
        return;
    }
    for (node, device) in graph.devices().filter(|(_, device)| device.is_suspended()) {
        // An unused one can be removed as it is. If that fails, the kernel holds it.
        if holders.of(node).is_empty() && !draft.has_failed(node) {
            continue;
        }
        let operation = Operation::Resume(device.clone());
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
