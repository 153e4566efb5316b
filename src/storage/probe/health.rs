//! What the kernel says of a block device: whether it is alive, and whether requests get through.

use crate::fs::sysfs::{attribute, names_in, text_attribute};
use crate::storage::{Device, DeviceKind};
use std::fs;
use std::path::PathBuf;

/// Unanswered retransmissions or probes, after which a TCP peer counts as unreachable.
const UNANSWERED_SEGMENTS: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Alive,
    /// A local disk holds its requests back for a link or controller reset. That passes.
    Resetting,
    /// The device holds its requests back, perhaps for ever: a network disk that cannot be reached,
    /// a multipath map with no path, or a full thin pool.
    TransportDown,
    /// A dm device holds its requests back until it is resumed.
    Suspended,
    /// The device is offline or gone, and fails every request at once.
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Counters {
    /// Reads, writes, discards and flushes.
    pub completed: u64,
    pub in_flight: u64,
}

pub fn health(device: &Device) -> Health {
    let sysfs = device.sysfs();
    match device.kind {
        _ if !sysfs.exists() => Health::Failed,
        DeviceKind::Dm { .. }
            if attribute(sysfs.join("dm/suspended")).is_some_and(|it| it == b"1") =>
        {
            Health::Suspended
        }
        // Nothing tells which socket is its own, so this may be another's. The gate lets no data
        // be lost any sooner for it.
        DeviceKind::Nbd { .. } if has_unreachable_peer() => Health::TransportDown,
        DeviceKind::Disk | DeviceKind::RemoteDisk => {
            let states = controllers(device).into_iter().map(|it| text_attribute(it.join("state")));
            health_by_states(&states.flatten().collect::<Vec<_>>(), device.is_remote())
        }
        _ => Health::Alive,
    }
}

/// The sysfs directories that have a disk's `state`: its SCSI device, or its NVMe controllers.
///
/// With native multipath a namespace's `device` is its subsystem, which lists the controllers.
pub fn controllers(disk: &Device) -> Vec<PathBuf> {
    let parent = disk.sysfs().join("device");
    if !disk.name.starts_with("nvme") || parent.join("state").exists() {
        return vec![parent];
    }
    names_in(&parent).map(|name| parent.join(name)).filter(|it| it.join("state").exists()).collect()
}

/// The names are those of `sdev_states` in scsi_sysfs.c and `nvme_sysfs_show_state`.
fn health_by_states(states: &[String], is_remote: bool) -> Health {
    let any = |names: &[&str]| states.iter().any(|state| names.contains(&state.as_str()));
    let is_failed = |state: &String| {
        ["offline", "transport-offline", "cancel", "deleted", "dead"].contains(&state.as_str())
            || state.starts_with("deleting")
    };
    if any(&["running", "live"]) {
        Health::Alive
    } else if any(&["blocked", "created-blocked", "resetting", "connecting"]) {
        if is_remote { Health::TransportDown } else { Health::Resetting }
    } else if any(&["quiesce"]) {
        Health::Resetting
    } else if !states.is_empty() && states.iter().all(is_failed) {
        Health::Failed
    } else {
        Health::Alive
    }
}

fn has_unreachable_peer() -> bool {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let lines = tables.iter().flatten().flat_map(|table| table.lines());
    lines.filter_map(unanswered_segments).any(|count| count >= UNANSWERED_SEGMENTS)
}

/// For an established connection's line of /proc/net/tcp. A server that is merely slow still
/// acknowledges, and answers zero-window probes.
fn unanswered_segments(line: &str) -> Option<u32> {
    const ESTABLISHED: &str = "01";
    let fields: Vec<&str> = line.split_ascii_whitespace().collect();
    let [_, _, _, ESTABLISHED, _, _, retransmissions, _, probes, ..] = fields[..] else {
        return None;
    };
    Some(u32::from_str_radix(retransmissions, 16).ok()?.max(probes.parse().ok()?))
}

/// `None` if it keeps no statistics. Some drivers count nothing, whatever `iostats` is set to.
pub fn counters(device: &Device) -> Option<Counters> {
    if attribute(device.sysfs().join("queue/iostats")).is_some_and(|it| it == b"0") {
        return None;
    }
    parse_counters(&text_attribute(device.sysfs().join("stat"))?)
}

/// The fields are those of the kernel's Documentation/block/stat.rst. Older kernels have fewer.
fn parse_counters(stat: &str) -> Option<Counters> {
    const COMPLETED: [usize; 4] = [0, 4, 11, 15];
    const IN_FLIGHT: usize = 8;
    let field = |number| stat.split_ascii_whitespace().nth(number)?.parse::<u64>().ok();
    let completed = COMPLETED.into_iter().filter_map(field).fold(0, u64::wrapping_add);
    let in_flight = field(IN_FLIGHT)?;
    (completed > 0 || in_flight > 0).then_some(Counters { completed, in_flight })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_remote_disk_with_no_live_path_has_its_transport_down() {
        for (states, local, remote) in [
            ("running", Health::Alive, Health::Alive),
            ("", Health::Alive, Health::Alive),
            ("blocked", Health::Resetting, Health::TransportDown),
            ("quiesce", Health::Resetting, Health::Resetting),
            ("connecting live", Health::Alive, Health::Alive),
            ("deleting connecting", Health::Resetting, Health::TransportDown),
            ("transport-offline", Health::Failed, Health::Failed),
            ("something-new", Health::Alive, Health::Alive),
        ] {
            let states: Vec<String> = states.split_whitespace().map(String::from).collect();
            assert_eq!([false, true].map(|it| health_by_states(&states, it)), [local, remote]);
        }
    }

    #[test]
    fn sockets_and_counters_are_read_and_no_cut_line_panics() {
        let mut random = fastrand::Rng::with_seed(12);
        for _ in 0..500 {
            let (retries, probes, inode) = (random.u32(..20), random.u32(..5), random.u64(..));
            let state = random.u8(1..12);
            let line = format!(
                "  7: 0100007F:2A39 0100007F:D2F0 {state:02X} 0000001C:00000000 01:00000019 \
                 {retries:08X}     0        {probes} {inode} 1 0000000000000000 20 4 30 10 -1"
            );
            assert_eq!(unanswered_segments(&line), (state == 1).then_some(retries.max(probes)));
            unanswered_segments(&line[..random.usize(..line.len())]);

            let (reads, writes, in_flight) = (random.u64(1..99), random.u64(..99), random.u64(..9));
            let stat = format!("  {reads} 7 7 7   {writes} 7 7 7 {in_flight} 7 7 1 7 7 7 2 7");
            let completed = reads + writes + 3;
            assert_eq!(parse_counters(&stat), Some(Counters { completed, in_flight }));
            parse_counters(&stat[..random.usize(..stat.len())]);
        }
        assert_eq!(parse_counters("0 0 0 0 0 0 0 0 0 0 0"), None);
    }
}
