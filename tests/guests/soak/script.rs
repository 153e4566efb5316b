//! The shell commands that build a machine, and those that check its disks. They call `soak.sh`.

use super::machine::{DiskFault, Layer, Machine, Transport, Trouble, Volume};

const VOLUME_MIB: u64 = 24;
/// Scaled down, so that a run in which something is stuck stays short.
pub const STEP_TIMEOUT_SECONDS: u64 = 3;
/// Said only of a root beside the volume.
pub const ROOT_IS_DIRTY: &str = "the root is dirty";

/// The MiB of the devices at each level, from the disks up.
fn sizes(machine: &Machine) -> Vec<u64> {
    let mut sizes = vec![VOLUME_MIB];
    for layer in machine.layers.iter().rev() {
        let upper = sizes[0];
        let lower = match layer {
            Layer::Raid(0 | 5) => upper.div_ceil(2) + 3,
            Layer::Lvm("thin" | "snapshot") => upper + upper / 4 + 10,
            Layer::Lvm("cache") => upper + 20,
            Layer::Loop => upper + upper / 8 + 8,
            Layer::Multipath => upper,
            _ => upper + 3,
        };
        sizes.insert(0, lower);
    }
    sizes
}

/// Each disk has a size of its own, by which the guest finds it.
pub fn disk_kib(machine: &Machine, disk: usize) -> u64 {
    (sizes(machine)[0] << 10) + 64 * disk as u64
}

/// The name of a device, which is also that of its array, mapping or volume group.
pub fn device_name(level: usize, column: usize) -> String {
    format!("l{level}c{column}")
}

/// md names an array by its number.
pub fn array_number(level: usize, column: usize) -> usize {
    10 * level + column
}

/// One call for each device above the disks: `make_luks NAME MIB PARAMETER LOWER...`.
fn layer_calls(machine: &Machine, verb: &str) -> Vec<String> {
    let sizes = sizes(machine);
    let mut calls = Vec::new();
    let mut keys = 0;
    for (level, &layer) in (1..).zip(&machine.layers) {
        keys += u8::from(layer == Layer::Luks);
        for column in 0..machine.width(level) {
            let (kind, parameter) = match layer {
                Layer::Raid(raid) => ("raid", format!("md{}:{raid}", array_number(level, column))),
                Layer::Luks => ("luks", keys.to_string()),
                Layer::Lvm(kind) => ("lvm", kind.to_owned()),
                Layer::Integrity => ("integrity", "-".to_owned()),
                Layer::Multipath => ("multipath", "-".to_owned()),
                Layer::Loop => ("loop", "-".to_owned()),
                Layer::Partition => ("partition", "-".to_owned()),
            };
            let members = (0..layer.members()).map(|it| column * layer.members() + it);
            let lower: Vec<_> =
                members.map(|it| format!("/dev/{}", device_name(level - 1, it))).collect();
            let name = device_name(level, column);
            calls.push(format!(
                "{verb}_{kind} {name} {} {parameter} {}",
                sizes[level],
                lower.join(" ")
            ));
        }
    }
    calls
}

fn top(machine: &Machine) -> String {
    format!("/dev/{}", device_name(machine.layers.len(), 0))
}

/// Builds the storage, and moves the root.
pub fn build(machine: &Machine) -> Vec<String> {
    let mut lines = Vec::new();
    for (disk, transport) in machine.used_disks().iter().enumerate() {
        let how = match transport {
            Transport::NvmeTcp => "nvme_tcp",
            Transport::Nbd if machine.has(Trouble::StorageDaemon) => "nbd_by_ordinary_process",
            Transport::Nbd => "nbd",
            _ => "local",
        };
        lines.push(format!("disk_{how} {} {}", device_name(0, disk), disk_kib(machine, disk)));
    }
    lines.extend(layer_calls(machine, "make"));
    lines.push(match machine.volume {
        Volume::Filesystem(fstype) => format!("make_volume {fstype} {VOLUME_MIB} {}", top(machine)),
        Volume::Swap => format!("make_swap {}", top(machine)),
    });
    lines.push(if machine.is_root { "root_on_volume" } else { "root_beside_volume" }.to_owned());
    lines.extend(machine.has_swap_file.then(|| "swap_file".to_owned()));
    lines
}

/// Writes the data, and sets up the troubles that lie inside the guest.
pub fn trouble(machine: &Machine) -> Vec<String> {
    let volume = if machine.is_root { "/" } else { "/volume" };
    let fstype = match machine.volume {
        Volume::Filesystem(fstype) => Some(fstype),
        Volume::Swap => None,
    };
    let levels = || (0..=machine.layers.len()).rev();
    let dm_levels: Vec<usize> =
        levels().filter(|&it| it > 0 && machine.layers[it - 1].is_dm()).collect();
    let mut lines = Vec::from_iter(fstype.map(|_| format!("write_synced {volume}")));
    let mut last_lines = Vec::from_iter(fstype.map(|_| format!("write_unsynced {volume}")));
    for &trouble in &machine.troubles {
        match (trouble, fstype) {
            (Trouble::Holder(how), Some(_)) => lines.push(format!("hold_by_{how} {volume}")),
            (Trouble::DeviceHolder(who, depth), _) => {
                let level = levels().cycle().nth(depth).unwrap();
                lines.push(format!("hold_device_by_{who} /dev/{}", device_name(level, 0)));
            }
            (Trouble::StorageDaemon, Some(_)) => lines.push(format!("fuse_on {volume}")),
            (Trouble::Scrub, _) => lines.push(format!("scrub {volume}")),
            (Trouble::HangingHook, _) => lines.push("hanging_hook".to_owned()),
            (Trouble::LittleMemory, _) => last_lines.push("little_memory".to_owned()),
            (Trouble::LazyUnmount, _) => last_lines.push("unmount_lazily".to_owned()),
            (Trouble::Frozen, Some("ext4" | "xfs" | "btrfs")) => {
                // Before a lazy unmount, which takes the path away.
                last_lines.insert(1, format!("fsfreeze -f {volume}"));
            }
            (Trouble::Suspended(depth), _) if !dm_levels.is_empty() => {
                let level = dm_levels[depth % dm_levels.len()];
                last_lines.push(format!("suspend /dev/{}", device_name(level, 0)));
            }
            _ => {}
        }
    }
    lines.append(&mut last_lines);
    lines.extend(machine.loses_network().then(|| "cut_network".to_owned()));
    lines
}

/// For a second guest: assembles everything without force, and prints a `fault:` line for each loss.
pub fn verify(machine: &Machine) -> Vec<String> {
    let disk = |(disk, letter)| format!("name_device {} /dev/vd{letter}", device_name(0, disk));
    // dm-integrity computes its tags in the background, and would starve the tools under emulation.
    let mut lines = vec!["sh -c 'renice -n -20 $PPID' >/dev/null".to_owned()];
    lines.extend((0..machine.width(0)).zip('c'..).map(disk));
    lines.extend(layer_calls(machine, "open").into_iter().map(|call| format!("{call} || true")));
    if let Volume::Filesystem(fstype) = machine.volume {
        lines.push(format!("check_volume {fstype} {}", top(machine)));
    }
    lines.extend(
        (!machine.is_root).then(|| format!("ext4_is_clean /dev/vdb || fault '{ROOT_IS_DIRTY}'")),
    );
    lines
}

/// All that it takes to make the machine again by hand.
pub fn describe(machine: &Machine) -> String {
    let mut lines = vec!["# In a small guest, with common.sh and soak.sh:".to_owned()];
    for (disk, transport) in machine.used_disks().iter().enumerate() {
        lines.push(format!(
            "# plug in a disk of {} KiB, for {transport:?}",
            disk_kib(machine, disk)
        ));
    }
    lines.extend(build(machine).into_iter().chain(trouble(machine)));
    for (fault, disk) in machine.disk_faults() {
        let what = match fault {
            DiskFault::Slow => "is slow",
            DiskFault::Stalls => "stalls and returns",
            DiskFault::Errs => "fails every request",
            DiskFault::Dies => "dies",
        };
        lines.push(format!("# from here on, {} {what}", device_name(0, disk)));
    }
    let route = if machine.has_engine { "the engine and the stage" } else { "the stage" };
    lines.push(format!("# {} through {route}", machine.verb));
    lines.join("\n")
}
