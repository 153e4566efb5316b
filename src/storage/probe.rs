//! Takes a snapshot from `/proc` and `/sys`, without touching any mounted file system.

mod block;
pub mod dm_tables;
pub mod former_points;
pub mod health;
pub mod kernel_holders;
pub mod loop_files;
pub mod processes;

use super::mountinfo::{self, Mount};
use super::{Device, DeviceKind, DeviceNumber, Snapshot, Superblock, Swap};
use crate::fs::paths::OLD_ROOT;
use crate::fs::sysfs::{attribute, names_in};
use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

/// A snapshot with no processes.
pub fn storage() -> io::Result<Snapshot> {
    let mounts = mountinfo::read()?;
    let mut devices = block::devices();
    add_zram_backing(&mut devices);
    Ok(Snapshot {
        swaps: swaps(&devices).into(),
        superblocks: superblocks(&devices).into(),
        named_devices: named_devices(&mounts, &devices),
        parity_arrays: devices.iter().filter_map(|it| block::parity_array(it, &devices)).collect(),
        mounts: mounts.into(),
        devices: devices.into(),
        ..Snapshot::default()
    })
}

/// zram keeps its write-back device open until it is reset, and does not list it under `slaves/`.
fn add_zram_backing(devices: &mut [Device]) {
    for index in 0..devices.len() {
        let device = &devices[index];
        let path = (device.name.starts_with("zram"))
            .then(|| attribute(device.sysfs().join("backing_dev")).filter(|path| path != b"none"));
        if let Some(path) = path.flatten() {
            let backing = device_at(Path::new(OsStr::from_bytes(&path)), devices);
            devices[index].kind = DeviceKind::Zram;
            devices[index].lower.extend(backing);
        }
    }
}

fn swaps(devices: &[Device]) -> Vec<Swap> {
    let areas = mountinfo::parse_swaps(&fs::read("/proc/swaps").unwrap_or_default());
    let swap = |(path, is_file): (std::path::PathBuf, bool)| Swap {
        device: (!is_file).then(|| device_at(&path, devices)).flatten(),
        path,
    };
    areas.into_iter().map(swap).collect()
}

fn superblocks(devices: &[Device]) -> Vec<Superblock> {
    let numbers: HashMap<&OsStr, DeviceNumber> =
        devices.iter().map(|device| (device.name.as_ref(), device.number)).collect();
    let mut found = Vec::new();
    for driver in names_in("/sys/fs") {
        let Some(fstype) =
            ["btrfs", "ext4", "f2fs", "xfs"].into_iter().find(|fstype| driver == *fstype)
        else {
            continue;
        };
        let directory = Path::new("/sys/fs").join(fstype);
        for name in names_in(&directory) {
            let members = if fstype == "btrfs" {
                names_in(directory.join(name).join("devices")).collect()
            } else {
                vec![name]
            };
            let devices: Vec<_> =
                members.iter().filter_map(|member| numbers.get(&**member).copied()).collect();
            if !devices.is_empty() {
                found.push(Superblock { fstype, devices });
            }
        }
    }
    found
}

fn named_devices(mounts: &[Mount], devices: &[Device]) -> Vec<(DeviceNumber, DeviceNumber)> {
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for mount in mounts.iter().filter(|mount| seen.insert(mount.filesystem)) {
        let mut paths: Vec<Vec<u8>> = match &*mount.fstype {
            "xfs" => mount.option_values("logdev").chain(mount.option_values("rtdev")).collect(),
            "btrfs" | "bcachefs" => {
                mount.source.as_bytes().split(|&byte| byte == b':').map(Vec::from).collect()
            }
            _ => continue,
        };
        paths.retain(|path| path.starts_with(b"/"));
        let named =
            paths.iter().filter_map(|path| device_at(Path::new(OsStr::from_bytes(path)), devices));
        found.extend(named.map(|device| (mount.filesystem, device)));
    }
    found
}

/// The device behind a path that the kernel remembers. The node may since have moved or gone.
fn device_at(path: &Path, devices: &[Device]) -> Option<DeviceNumber> {
    let in_dev = Path::new("/").join(path.strip_prefix(OLD_ROOT).unwrap_or(path));
    let node = in_dev.starts_with("/dev").then(|| fs::metadata(in_dev).ok()).flatten();
    if let Some(node) = node.filter(|node| node.file_type().is_block_device()) {
        return Some(DeviceNumber::from_raw(node.rdev()));
    }
    let name = path.file_name()?.as_bytes();
    let name = name.strip_suffix(b" (deleted)").unwrap_or(name);
    let is_named = |device: &&Device| {
        device.name.as_bytes() == name
            || matches!(&device.kind, DeviceKind::Dm { name: own, .. } if own.as_bytes() == name)
    };
    devices.iter().find(is_named).map(|device| device.number)
}
