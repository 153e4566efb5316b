//! Keeps a RAID 4, 5 or 6 from recording that it has failed, when its network members are disconnected.
//!
//! md writes each member's failure to the members that still work. With more failures than parity, the
//! array would then assemble only by force, even once the network is back. But md writes nothing to a
//! faulty member. So the working ones are marked faulty first, in memory: to them that is a power cut.
//! Mirrors need none of this, since md never fails their last copy.

use super::{open_device, set};
use crate::fs::sysfs::text_attribute;
use crate::storage::probe::{self, health};
use crate::storage::{Dependency, Device, DeviceKind, Graph, Keep, NodeId};
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use health::Health;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

/// For a thread to take the array's mutex. Nothing shows that it has.
const LOCK_WAIT: Duration = Duration::from_millis(200);

/// Call it before `disk` is disconnected.
pub fn protect_metadata_above(disk: &Device) {
    let graph = Graph::new(probe::storage().unwrap_or_default(), Keep::Nothing);
    let disks = graph.devices().filter(|(_, it)| it.number == disk.number).map(|(node, _)| node);
    let is_above = graph.holders().above(disks, Dependency::carries_data);
    for (node, array) in graph.devices().filter(|&(node, _)| is_above[node]) {
        let Some(needed) = members_needed(array) else { continue };
        let members = graph.lower(node).filter(|&member| !is_cut_off(&graph, member));
        let reachable: Vec<&Device> = members.filter_map(|member| graph.device(member)).collect();
        let working: Vec<_> =
            reachable.iter().filter(|it| has_flag(array, it, "in_sync")).collect();
        if let Some(member) = working.first().filter(|_| working.len() < needed) {
            log::warn!(
                "{} cannot reach enough members; marking the others as faulty in memory only, so \
                 that it assembles once the network is back",
                graph.resource(node)
            );
            block_superblock_updates(array, member);
            mark_faulty(array, &reachable).tolerate("mark an array's members as faulty");
        }
    }
}

/// `None` unless it has parity, and the kernel keeps its metadata.
fn members_needed(array: &Device) -> Option<usize> {
    let DeviceKind::Md { container: None, .. } = array.kind else { return None };
    let attribute = |name| text_attribute(array.sysfs().join("md").join(name));
    let parity = match attribute("level")?.as_str() {
        "raid4" | "raid5" => 1,
        "raid6" => 2,
        _ => return None,
    };
    // During a reshape it reads `NEW (OLD)`, does not parse, and the array is left alone.
    attribute("raid_disks")?.parse::<usize>().ok()?.checked_sub(parity)
}

/// A member with any disk that answers may be a mirror or a multipath map, and counts as working.
fn is_cut_off(graph: &Graph, member: NodeId) -> bool {
    let below = graph.list_below(member, Dependency::carries_data);
    let leaves = below.into_iter().filter(|&node| graph.lower(node).next().is_none());
    leaves
        .map(|node| graph.device(node).map(health::health))
        .all(|it| it == Some(Health::TransportDown))
}

fn state_path(array: &Device, member: &Device) -> PathBuf {
    array.sysfs().join(format!("md/dev-{}/state", member.name))
}

fn has_flag(array: &Device, member: &Device, flag: &str) -> bool {
    text_attribute(state_path(array, member)).is_some_and(|it| it.split(',').any(|it| it == flag))
}

/// md would record the first faulty member on the others at once. Setting `failfast` to what it is
/// rewrites the superblocks unchanged (`state_store` in md.c), and that holds the array's mutex until
/// the members that are cut off answer or fail.
fn block_superblock_updates(array: &Device, member: &Device) {
    let unchanged = if has_flag(array, member, "failfast") { "failfast" } else { "-failfast" };
    let state = state_path(array, member);
    thread::Builder::new().spawn(move || set(state, unchanged)).tolerate("start a thread");
    thread::sleep(LOCK_WAIT);
}

/// Unlike the `state` attribute, `SET_DISK_FAULTY` does not take that mutex.
fn mark_faulty(array: &Device, members: &[&Device]) -> nix::Result<()> {
    let Some(file) = open_device(array, OFlag::empty())? else { return Ok(()) };
    members.iter().try_for_each(|member| {
        match ioctl::set_disk_faulty(&file, member.number.to_raw()) {
            // It says that the array has failed, which is the purpose.
            Err(Errno::EBUSY) => Ok(()),
            marked => marked,
        }
    })
}
