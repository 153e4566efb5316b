//! Takes a snapshot from `/proc` and `/sys`, without touching any mounted file system.

mod block;
pub mod processes;

use super::mountinfo::{self, Mount};
use super::{Device, DeviceKind, DeviceNumber, Snapshot, Superblock, Swap};
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

/// Storage and the processes that use it. `pulse` is called while that takes long.
pub fn everything(pulse: &dyn Fn()) -> io::Result<Snapshot> {
    let mut snapshot = storage()?;
    snapshot.processes = processes::inspect_all(&snapshot, pulse);
    Ok(snapshot)
}

/// A snapshot with no processes.
pub fn storage() -> io::Result<Snapshot> {
    let mounts = mountinfo::read()?;
    let devices = block::devices();
    Ok(Snapshot {
        swaps: swaps(&devices),
        superblocks: superblocks(&devices),
        named_devices: named_devices(&mounts, &devices),
        processes: Vec::new(),
        mounts,
        devices,
    })
}

/// A kernel attribute without its newline, in one read; `None` once its object is gone.
pub fn attribute(path: impl AsRef<Path>) -> Option<Vec<u8>> {
    let file = open(path.as_ref(), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
    let mut buffer = [0; 4096];
    let length = nix::unistd::read(file, &mut buffer).ok()?;
    let value = &buffer[..length];
    Some(value.strip_suffix(b"\n").unwrap_or(value).to_vec())
}

pub fn text_attribute(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&attribute(path)?).into_owned())
}

/// The names in a folder; none if it is missing.
pub fn names_in(folder: impl AsRef<Path>) -> impl Iterator<Item = OsString> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name())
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
        let folder = Path::new("/sys/fs").join(fstype);
        for name in names_in(&folder) {
            let members = if fstype == "btrfs" {
                names_in(folder.join(name).join("devices")).collect()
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
    let in_dev = Path::new("/").join(path.strip_prefix("/oldroot").unwrap_or(path));
    if in_dev.starts_with("/dev")
        && let Ok(node) = fs::metadata(in_dev)
        && node.file_type().is_block_device()
    {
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
