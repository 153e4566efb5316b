//! The limits of a tmpfs: its size, and its number of inodes. A limit takes no RAM.

use super::mount::{self, MountFlags};
use nix::sys::statvfs::{FsFlags, Statvfs, statvfs};
use std::io;
use std::path::Path;

const BYTES_PER_INODE: u64 = 1 << 10;

/// Raises the limits so that `bytes` more fit.
pub fn make_room(point: &Path, bytes: u64) -> io::Result<()> {
    let status = statvfs(point)?;
    resize(point, limits(&status), limits_for(&status, bytes))
}

pub fn resize(point: &Path, least: (u64, u64), needed: (u64, u64)) -> io::Result<()> {
    let options = format!("size={},nr_inodes={}", least.0.max(needed.0), least.1.max(needed.1));
    mount::remount(point, mount_flags(&statvfs(point)?), &options)
}

#[allow(clippy::unnecessary_cast, reason = "the types are narrower on 32-bit machines")]
pub fn limits(status: &Statvfs) -> (u64, u64) {
    (status.blocks() as u64 * status.fragment_size() as u64, status.files() as u64)
}

/// The limits at which `bytes` more would fit. 0 is no limit, and stays so.
#[allow(clippy::unnecessary_cast, reason = "the types are narrower on 32-bit machines")]
pub fn limits_for(status: &Statvfs, bytes: u64) -> (u64, u64) {
    let (size, inodes) = limits(status);
    let raise = |limit, free, wanted| if limit == 0 { 0 } else { limit - free + wanted };
    (
        raise(size, status.blocks_free() as u64 * status.fragment_size() as u64, bytes),
        raise(inodes, status.files_free() as u64, bytes / BYTES_PER_INODE),
    )
}

/// A remount clears the flags that it does not repeat.
pub fn mount_flags(status: &Statvfs) -> MountFlags {
    let pairs = [
        (FsFlags::ST_NOSUID, MountFlags::NOSUID),
        (FsFlags::ST_NODEV, MountFlags::NODEV),
        (FsFlags::ST_NOEXEC, MountFlags::NOEXEC),
    ];
    pairs.into_iter().filter(|(set, _)| status.flags().contains(*set)).map(|pair| pair.1).collect()
}
