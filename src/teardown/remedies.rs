//! The steps that fail the requests of devices which are cut off, once the gate permits it. No I/O.
//!
//! That must do no more damage than a power cut. md writes each member's failure to the members that
//! still work, and a RAID 4, 5 or 6 with more failures than parity would then assemble only by force.
//! But md writes nothing to a faulty member. So while its superblocks are held, the working members
//! are marked faulty first, in memory: to them that is a power cut. An array for which that cannot be
//! done is left hanging. A mirror needs none of it, since md never fails its last copy.

use crate::gate::{self, Permit};
use crate::storage::{Dependency, Device, DeviceNumber, Graph, NodeId, Operation, Step, StepKind};
use std::collections::{HashMap, HashSet};

/// How far an array's protection has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protection {
    NotBegun,
    UnderWay,
    /// Its superblock update has been seen to wait, so it can record nothing.
    Held,
    /// That update did not wait.
    Impossible,
    Done,
}

/// What becomes of a device that is cut off. Each is worse than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Fail,
    NotYet,
    LeaveHanging,
}

pub struct Remedies {
    /// For the arrays.
    pub steps: Vec<Step>,
    pub fates: HashMap<NodeId, Fate>,
}

/// `cut_off` has each device that holds its requests back, with the permit to fail them. `failed` has
/// those whose requests we have failed before, which md may not show as faulty yet.
pub fn plan(
    graph: &Graph,
    cut_off: &HashMap<NodeId, Option<Permit>>,
    failed: &HashSet<DeviceNumber>,
    protection: impl Fn(DeviceNumber) -> Protection,
) -> Remedies {
    let fate = |permit: &Option<Permit>| if permit.is_some() { Fate::Fail } else { Fate::NotYet };
    let mut fates: HashMap<_, _> = cut_off.iter().map(|(&node, it)| (node, fate(it))).collect();
    let mut steps = Vec::new();
    let gone = graph.devices().filter(|(_, it)| failed.contains(&it.number)).map(|(node, _)| node);
    let unreachable: HashSet<NodeId> = cut_off.keys().copied().chain(gone).collect();
    let is_above = graph.holders().above(cut_off.keys().copied(), Dependency::carries_data);
    for (node, array) in graph.devices().filter(|&(node, _)| is_above[node]) {
        let mut below = graph.list_below(node, Dependency::carries_data);
        below.retain(|it| *it != node && cut_off.contains_key(it));
        let permit = gate::after(below.iter().map(|it| cut_off[it]));
        let (fate, step) = protect(graph, node, &unreachable, permit, protection(array.number));
        steps.extend(step);
        for device in below {
            fates.entry(device).and_modify(|it| *it = fate.max(*it));
        }
    }
    // `delete_controller` takes every namespace of an NVMe controller with it.
    let own = fates.clone();
    for (&node, fate) in &mut fates {
        let Some(ours) = graph.device(node).and_then(nvme_controller) else { continue };
        let namespaces =
            graph.devices().filter(|(_, it)| it.is_disk() && nvme_controller(it) == Some(ours));
        *fate = namespaces.filter_map(|(node, _)| own.get(&node).copied()).fold(*fate, Fate::max);
    }
    Remedies { steps, fates }
}

/// What the device at `node` allows those below it, and the next step for it.
fn protect(
    graph: &Graph,
    node: NodeId,
    cut_off: &HashSet<NodeId>,
    permit: Option<Permit>,
    protection: Protection,
) -> (Fate, Option<Step>) {
    let members = || graph.lower(node).filter_map(|member| Some((member, graph.device(member)?)));
    // dm-raid records failures too (`super_sync` in dm-raid.c), and offers no way to hold that.
    if members().any(|(_, member)| member.is_raid_metadata()) {
        return (Fate::LeaveHanging, None);
    }
    let (Some(array), Some((_, member))) = (graph.device(node), members().next()) else {
        return (Fate::Fail, None);
    };
    let parity = graph.snapshot.parity_arrays.iter().find(|it| it.array == array.number);
    let Some(parity) = parity else { return (Fate::Fail, None) };
    let Some(needed) = parity.needed else { return (Fate::LeaveHanging, None) };
    let Some(permit) = permit else { return (Fate::NotYet, None) };
    let reachable = members().filter(|&(member, _)| !is_cut_off(graph, member, cut_off));
    let reachable: Vec<DeviceNumber> = reachable.map(|(_, member)| member.number).collect();
    let working = reachable.iter().filter(|member| parity.in_sync.contains(member)).count();
    let would_record_its_failure = (1..needed).contains(&working);
    let step = |kind, operation| (Fate::NotYet, Some(Step::new(node, kind, operation)));
    let array = array.clone();
    match protection {
        // Also if enough members seem to work: its writes find the paths that are dead.
        Protection::NotBegun => step(
            StepKind::HoldSuperblocks,
            Operation::HoldSuperblocks { array, member: member.clone() },
        ),
        Protection::UnderWay => (Fate::NotYet, None),
        Protection::Held if would_record_its_failure => step(
            StepKind::FailMembers,
            Operation::FailMembers { array, members: reachable, permit },
        ),
        Protection::Impossible if would_record_its_failure => (Fate::LeaveHanging, None),
        Protection::Held | Protection::Impossible | Protection::Done => (Fate::Fail, None),
    }
}

/// What lies on several devices may be a mirror, and counts as working while any of them does.
fn is_cut_off(graph: &Graph, node: NodeId, cut_off: &HashSet<NodeId>) -> bool {
    let mut lower = graph.lower(node).peekable();
    cut_off.contains(&node)
        || (lower.peek().is_some() && lower.all(|lower| is_cut_off(graph, lower, cut_off)))
}

/// `3` of `nvme3n1`.
fn nvme_controller(disk: &Device) -> Option<&str> {
    Some(disk.name.strip_prefix("nvme")?.split_once('n')?.0)
}
