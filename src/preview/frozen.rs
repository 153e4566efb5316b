//! Tells which file systems are frozen, without freezing, thawing or writing.
//!
//! The kernel has no call for that. ext4 shows it: a freeze empties the journal and clears the
//! superblock's "needs recovery" flag, which is otherwise set for as long as it is writable.

use crate::storage::{DeviceNumber, Snapshot};
use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

const READ_TIMEOUT: Duration = Duration::from_secs(2);

const SUPERBLOCK: u64 = 1024;
const MAGIC: usize = 0x38;
const COMPATIBLE_FEATURES: usize = 0x5c;
const INCOMPATIBLE_FEATURES: usize = 0x60;
const HAS_JOURNAL: u8 = 4;
const NEEDS_RECOVERY: u8 = 4;

/// `None` if a disk does not answer, which is rare: a mounted superblock is in the page cache.
pub fn find(snapshot: &Snapshot) -> Option<HashSet<DeviceNumber>> {
    let writable: HashSet<DeviceNumber> = (snapshot.mounts.iter())
        .filter(|mount| {
            matches!(&*mount.fstype, "ext3" | "ext4") && !mount.filesystem_is_read_only()
        })
        .map(|mount| mount.filesystem)
        .collect();
    crate::sys::isolate::call_silently(READ_TIMEOUT, || {
        let devices = snapshot.devices.iter().filter(|device| writable.contains(&device.number));
        // A suspended device is named as that.
        let frozen = devices.filter(|device| !device.is_suspended()).filter(|device| {
            let mut superblock = [0; 128];
            let read = File::open(device.path())
                .and_then(|file| file.read_exact_at(&mut superblock, SUPERBLOCK));
            read.is_ok() && has_idle_journal(&superblock)
        });
        frozen.map(|device| device.number).collect()
    })
    .ok()
}

fn has_idle_journal(superblock: &[u8; 128]) -> bool {
    superblock[MAGIC..MAGIC + 2] == [0x53, 0xef]
        && superblock[COMPATIBLE_FEATURES] & HAS_JOURNAL != 0
        && superblock[INCOMPATIBLE_FEATURES] & NEEDS_RECOVERY == 0
}
