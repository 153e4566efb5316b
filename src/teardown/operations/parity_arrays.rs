//! Keeps a RAID 4, 5 or 6 from recording that it has failed, when we fail the requests that wait for
//! members which cannot be reached.
//!
//! md writes each member's failure to the members that still work. With more failures than parity, the
//! array would then assemble only by force, even once those members are back. But md writes nothing to a
//! faulty member. So the working ones are marked faulty first, in memory: to them that is a power cut.
//! Mirrors need none of this, since md never fails their last copy.

use super::{multipath, open_device, set};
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

/// For a thread to take the array's mutex, and for its writes to find the paths that are dead.
const SUPERBLOCK_WAIT: Duration = Duration::from_millis(300);

/// Call it before the requests that wait for `device` are failed.
pub fn protect_metadata_above(device: &Device) {
    let graph = Graph::new(probe::storage().unwrap_or_default(), Keep::Nothing);
    let start = graph.devices().filter(|(_, it)| it.number == device.number).map(|(node, _)| node);
    let is_above = graph.holders().above(start, Dependency::carries_data);
    for (node, array) in graph.devices().filter(|&(node, _)| is_above[node]) {
        let first = graph.lower(node).find_map(|member| graph.device(member));
        let Some((needed, first)) = members_needed(array).zip(first) else { continue };
        block_superblock_updates(array, first);
        let members = graph.lower(node).filter(|&member| !is_cut_off(&graph, member));
        let reachable: Vec<&Device> = members.filter_map(|member| graph.device(member)).collect();
        let working = reachable.iter().filter(|it| has_flag(array, it, "in_sync")).count();
        if (1..needed).contains(&working) {
            log::warn!(
                "{} cannot reach enough members; marking the others as faulty in memory only, so \
                 that it assembles once all are back",
                graph.resource(node)
            );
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

/// What lies on several devices may be a mirror, and counts as working while any of them does.
fn is_cut_off(graph: &Graph, node: NodeId) -> bool {
    let holds_requests = |device| {
        health::health(device) == Health::TransportDown || multipath::has_lost_its_paths(device)
    };
    let mut lower = graph.lower(node).peekable();
    graph.device(node).is_some_and(holds_requests)
        || (lower.peek().is_some() && lower.all(|lower| is_cut_off(graph, lower)))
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
    thread::sleep(SUPERBLOCK_WAIT);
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
