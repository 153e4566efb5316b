//! The steps of the last round: what cannot be released is left clean, and loses its keys.
//!
//! A dm-crypt device without its key fails all I/O, and md or a multi-device file system would record
//! it as failed on the other members. So every mapping is suspended before the first one is wiped. To
//! the disks that is a power cut at a clean moment.

use super::{Draft, sync};
use crate::gate::{self, Permit};
use crate::storage::{
    Backing, Dependency, Device, DeviceKind, Edge, Encryption, Graph, IfBusy, Item, NodeId,
    Operation, ReadOnly, ResourceKind, StepId, StepKind, holders_first,
};
use index_vec::IndexVec;

/// A volume key that stays, because wiping it would damage something.
#[derive(Debug, PartialEq, Eq)]
pub struct RetainedKey {
    pub mapping: NodeId,
    /// The array or file system that spans `mapping` and a disk that stays writable, and would record
    /// `mapping` as failed there.
    pub user: NodeId,
}

/// The first and the last of a node's steps, which run in a row.
#[derive(Clone, Copy)]
struct Sequence {
    first: StepId,
    last: StepId,
}

pub fn plan(draft: &mut Draft) -> Vec<RetainedKey> {
    let Some(permit) = after_all_steps(draft) else { return Vec::new() };
    let graph = draft.graph;
    let holders = graph.holders();
    let is_left = |&node: &NodeId| match graph.nodes[node].item {
        Item::Device(index) => {
            graph.snapshot.devices[index].is_assembled() || draft.has_failed(node)
        }
        Item::Filesystem(_) | Item::HiddenSuperblock(_) | Item::Swap(_) => true,
        Item::Mount(_) | Item::Process(_) | Item::AllFilesystems => false,
    };
    let in_use = graph.below(graph.ids().filter(is_left), Dependency::carries_data);
    let (is_wiped, retained) = choose_keys(graph);
    let wiped = || graph.devices().filter(|&(node, _)| is_wiped[node]);
    let is_above_wiped = holders.above(wiped().map(|(node, _)| node), Dependency::carries_data);
    let is_below_wiped = graph.below(wiped().map(|(node, _)| node), Dependency::carries_data);
    let writers =
        graph.devices().filter(|&(node, device)| is_written_by_reboot(graph, node, device));
    let their_members = writers.flat_map(|(node, _)| graph.lower(node));
    let must_take_writes = graph.below(their_members, Dependency::carries_data);

    let sync_all = sync::plan_sync_all(draft);
    let mut sequences = graph.per_node(None);
    let mut suspends = Vec::new();
    for node in graph.ids().filter(|&node| in_use[node]) {
        let mut operations = Vec::new();
        let may_freeze = !must_take_writes[node] && !is_clustered(graph, node);
        let if_busy = if may_freeze { IfBusy::Freeze } else { IfBusy::Fail };
        let read_only = ReadOnly { if_busy, permit };
        match graph.device(node) {
            None => {
                operations.push((StepKind::Quiesce, filesystem_operation(draft, node, read_only)))
            }
            Some(device) => {
                // A loop device holds a device by path only through a file system that has no node.
                let by_file = |holder: &Edge| holder.kind == Dependency::UsesPath;
                if holders.of(node).iter().all(by_file) && !device.is_suspended() {
                    operations
                        .push((StepKind::RemountReadOnly, unseen_filesystem(device, read_only)));
                }
                // Under a wiped mapping an array gets no more writes, and is stopped afterwards.
                let block_writes =
                    is_above_wiped[node] && !is_below_wiped[node] && !must_take_writes[node];
                let quiesce = if draft.has_timed_out(node) && !device.is_assembled() {
                    Operation::Nothing
                } else {
                    Operation::Quiesce {
                        device: device.clone(),
                        write_back: draft.may_cache_in_ram(node),
                        block_writes: block_writes && matches!(device.kind, DeviceKind::Md { .. }),
                        stop_queueing: must_take_writes[node] && device.is_multipath(),
                        permit,
                    }
                };
                operations.push((StepKind::Quiesce, quiesce));
                operations.extend(
                    is_wiped[node]
                        .then(|| (StepKind::Suspend, Operation::Suspend(device.clone(), permit))),
                );
            }
        }
        sequences[node] = add_in_a_row(draft, node, operations);
        suspends.extend(sequences[node].filter(|_| is_wiped[node]).map(|it| it.last));
    }
    for upper in graph.ids() {
        let Some(Sequence { first, last }) = sequences[upper] else { continue };
        draft.steps[first].after.extend(sync_all.filter(|_| graph.device(upper).is_some()));
        for lower in graph.lower(upper).filter_map(|lower| sequences[lower]) {
            draft.steps[lower.first].after.push(last);
        }
    }
    let all_suspended = draft.add(graph.all_filesystems, StepKind::Suspend, Operation::Nothing);
    draft.steps[all_suspended].after = suspends;
    for (node, device) in wiped() {
        let wipe = draft.add(node, StepKind::WipeKey, Operation::WipeKey(device.clone(), permit));
        draft.steps[wipe].after.push(all_suspended);
    }
    retained
}

/// As far as the engine can go with the root that it runs from.
pub fn plan_read_only(draft: &mut Draft) {
    let Some(permit) = after_all_steps(draft) else { return };
    for node in draft.graph.ids() {
        let operation =
            filesystem_operation(draft, node, ReadOnly { if_busy: IfBusy::Fail, permit });
        if matches!(operation, Operation::RemountReadOnly { .. }) {
            draft.add(node, StepKind::RemountReadOnly, operation);
        }
    }
}

/// Within the round the order sees to the rest: a step follows those above it until they time out.
fn after_all_steps(draft: &Draft) -> Option<Permit> {
    gate::after(draft.retries.running.steps.iter().copied())
}

/// FIFREEZE on GFS2 takes the cluster's freeze lock, and would stop every node until ours is fenced.
fn is_clustered(graph: &Graph, node: NodeId) -> bool {
    matches!(graph.nodes[node].item, Item::Filesystem(index) if graph.snapshot.mounts[index].fstype == "gfs2")
}

/// reboot(2) writes the bitmap of an array (`md_notify_reboot`) or of dm-integrity
/// (`dm_integrity_reboot`), and waits for that for ever. So nothing below may block writes.
fn is_written_by_reboot(graph: &Graph, node: NodeId, device: &Device) -> bool {
    // LVM's integrity volumes have LVM's UUID, and their checksums on a volume of this name.
    let mut lower = graph.lower(node).filter_map(|lower| graph.device(lower));
    matches!(device.kind, DeviceKind::Md { .. })
        || device.resource_kind() == ResourceKind::Integrity
        || lower.any(|lower| lower.has_suffix("_imeta"))
}

fn add_in_a_row(
    draft: &mut Draft,
    node: NodeId,
    operations: Vec<(StepKind, Operation)>,
) -> Option<Sequence> {
    operations.into_iter().fold(None, |earlier: Option<Sequence>, (kind, operation)| {
        let last = draft.add(node, kind, operation);
        draft.steps[last].after.extend(earlier.map(|it| it.last));
        Some(Sequence { first: earlier.map_or(last, |it| it.first), last })
    })
}

fn filesystem_operation(draft: &Draft, node: NodeId, read_only: ReadOnly) -> Operation {
    let graph = draft.graph;
    let by_device = || draft.mount_by_device(node, Some(read_only)).unwrap_or(Operation::Nothing);
    match graph.nodes[node].item {
        _ if draft.has_timed_out(node) => Operation::Nothing,
        Item::Filesystem(index) => {
            let mount = &graph.snapshot.mounts[index];
            if mount.filesystem_is_read_only() {
                Operation::Nothing
            } else if graph.tree.is_reachable(index) {
                let (point, fstype) = (mount.point.clone(), mount.fstype.clone());
                Operation::RemountReadOnly { point, fstype, read_only }
            } else if Backing::of(mount) == Backing::Fuse {
                Operation::Nothing
            } else {
                by_device()
            }
        }
        Item::HiddenSuperblock(_) => by_device(),
        _ => Operation::Nothing,
    }
}

/// What holds a device unseen may be a lazily unmounted file system that /sys does not list.
fn unseen_filesystem(device: &Device, read_only: ReadOnly) -> Operation {
    Operation::MountByDevice { device: device.clone(), fstype: None, read_only: Some(read_only) }
}

/// For each node whether it is a mapping that loses its key, and the keys that must stay.
fn choose_keys(graph: &Graph) -> (IndexVec<NodeId, bool>, Vec<RetainedKey>) {
    let encryption = |node| graph.device(node).map_or(Encryption::No, Device::encryption);
    let mut is_wiped: IndexVec<NodeId, bool> =
        graph.ids().map(|node| encryption(node) != Encryption::No).collect();
    let mut retained = Vec::new();
    let bottom_up = || holders_first(graph, Dependency::carries_data).into_iter().rev();
    // A mapping that keeps its key stays writable, which may force others to keep theirs.
    loop {
        let known = retained.len();
        let mut stays_writable = graph.per_node(false);
        for node in bottom_up() {
            let is_leaf = graph.lower(node).next().is_none();
            // A mapping whose table is unknown may turn out to have no key to lose.
            let stops_writes = is_wiped[node] && encryption(node) == Encryption::Yes;
            stays_writable[node] =
                !stops_writes && (is_leaf || graph.lower(node).any(|it| stays_writable[it]));
            let members = graph.lower(node).filter(|&lower| graph.device(lower).is_some());
            if stays_writable[node] && members.count() > 1 {
                for mapping in graph.list_below(node, Dependency::carries_data) {
                    if std::mem::take(&mut is_wiped[mapping]) {
                        retained.push(RetainedKey { mapping, user: node });
                    }
                }
            }
        }
        if retained.len() == known {
            return (is_wiped, retained);
        }
    }
}
