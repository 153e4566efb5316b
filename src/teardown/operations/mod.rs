//! What a worker does for each kind of step. Any of it may block for ever.
//!
//! Nothing here decides whether to act, and [`perform`] is the only way in. So whatever can lose a
//! write is reached only through an operation that has a permit.

mod bcache;
mod disks;
mod dm;
mod filesystems;
mod loops;
mod md;
mod mounts;
mod nbd;
mod parity_arrays;
mod processes;
mod queued_io;
mod volume_keys;

use super::machine::{Failure, Outcome};
use crate::fs::sysfs::set;
use crate::storage::{Device, DeviceKind, Operation};
use crate::sys::clock::wait_until;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::Duration;

pub fn perform(operation: &Operation) -> Outcome {
    match operation {
        Operation::Nothing | Operation::Postponed => Ok(()),
        Operation::Resume(device, _) => dm::resume(device),
        Operation::StopResync(device) => md::stop_resync(device),
        Operation::Sync { point, is_repeat: true, .. } => filesystems::sync_again(point),
        Operation::Sync { point, fstype, .. } => filesystems::sync(point, fstype),
        Operation::SyncAll => {
            nix::unistd::sync();
            Ok(())
        }
        Operation::Flush(device) => flush(device),
        Operation::FlushUnclaimed(device) => {
            Ok(open_device(device, OFlag::O_EXCL)?.map_or(Ok(()), nix::unistd::fsync)?)
        }
        Operation::Move { from, to } => mounts::move_to(from, to),
        Operation::Unmount(point, _) => mounts::unmount(point),
        Operation::Detach(point, _) => mounts::detach(point),
        Operation::ForceUnmount { point, filesystems, .. } => mounts::force(point, filesystems),
        Operation::RemountReadOnly { point, fstype, read_only } => {
            filesystems::remount_read_only(point, fstype, *read_only)
        }
        Operation::MountByDevice { device, fstype, read_only } => {
            filesystems::by_device(device, fstype.as_deref(), *read_only)
        }
        Operation::Swapoff(path) => mounts::swapoff(path),
        Operation::Terminate { pid, manner, .. } => processes::terminate(*pid, *manner),
        Operation::Kill(pid, _) => processes::kill_and_wait(*pid),
        Operation::Remove { device, write_back } => remove(device, *write_back),
        Operation::Quiesce { device, write_back, block_writes, stop_queueing, .. } => {
            quiesce(device, *write_back, *block_writes)?;
            if *stop_queueing { queued_io::stop_queueing(device) } else { Ok(()) }
        }
        Operation::Suspend(device, _) => volume_keys::suspend(device),
        Operation::WipeKey(device, _) => volume_keys::wipe(device),
        Operation::CheckQueue(device) if device.is_dm() => queued_io::check(device),
        Operation::CheckQueue(device) => nbd::check(device),
        Operation::HoldSuperblocks { array, member } => {
            parity_arrays::hold_superblocks(array, member)
        }
        Operation::FailMembers { array, members, .. } => {
            parity_arrays::fail_members(array, members)
        }
        Operation::FailRequests(device, _) if device.is_dm() => queued_io::fail(device),
        Operation::FailRequests(device, _) => disks::disconnect(device),
    }
}

fn remove(device: &Device, write_back: bool) -> Outcome {
    if device.in_bcache {
        bcache::release_member(device)?;
    }
    let written = if write_back { empty_cache(device) } else { Ok(()) };
    let removed =
        match device.kind {
            DeviceKind::Dm { .. } => dm::remove(device),
            DeviceKind::Md { .. } => md::stop(device),
            DeviceKind::Loop { .. } => loops::detach(device),
            DeviceKind::Nbd { .. } => nbd::disconnect(device),
            DeviceKind::Bcache => bcache::stop(device),
            // The kernel refuses while it is open.
            DeviceKind::Zram => Ok(set(device.sysfs().join("reset"), "1")?),
            DeviceKind::Disk | DeviceKind::RemoteDisk | DeviceKind::Partition => {
                if is_claimed(device) { Err(Failure::Busy) } else { Ok(()) }
            }
        };
    written.and(removed)
}

fn quiesce(device: &Device, write_back: bool, block_writes: bool) -> Outcome {
    let mut flushed = flush(device);
    if write_back {
        flushed = flushed.and(empty_cache(device)).and(flush(device));
    }
    match device.kind {
        DeviceKind::Md { .. } => flushed.and(md::quiesce(device, block_writes)),
        _ => flushed,
    }
}

fn flush(device: &Device) -> Outcome {
    // A suspended device would never answer.
    if device.is_suspended() {
        return Err(Failure::Other("it is suspended".to_owned()));
    }
    open_device(device, OFlag::empty())?.map_or(Ok(()), nix::unistd::fsync)?;
    Ok(())
}

/// Has a cache write its dirty blocks to its origin. Any other device has nothing to do.
fn empty_cache(device: &Device) -> Outcome {
    let emptied = match device.kind {
        DeviceKind::Dm { .. } => dm::write_back(device),
        DeviceKind::Bcache => bcache::write_back(device),
        _ => Ok(()),
    };
    emptied.map_err(|it| Failure::Lost(format!("cannot empty its cache in RAM: {}", it.cause())))
}

/// `None` if the device has gone.
fn open_device(device: &Device, flags: OFlag) -> nix::Result<Option<OwnedFd>> {
    let flags = flags | OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    match open(&device.path(), flags, Mode::empty()) {
        Err(Errno::ENXIO | Errno::ENODEV) => Ok(None),
        Err(Errno::ENOENT) if !device.sysfs().exists() => Ok(None),
        opened => opened.map(Some),
    }
}

/// Whether a file system, swap or another device has it open exclusively, in any namespace.
fn is_claimed(device: &Device) -> bool {
    matches!(open_device(device, OFlag::O_EXCL), Err(Errno::EBUSY))
}

/// Some devices go a moment after the call that removes them.
fn wait_until_gone(path: &Path, limit: Duration) -> Outcome {
    if wait_until(limit, || !path.exists()) { Ok(()) } else { Err(Failure::Busy) }
}
