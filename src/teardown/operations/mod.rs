//! What a worker does for each kind of step. Any of it may block for ever.

mod bcache;
mod disks;
mod dm;
mod filesystems;
mod loops;
mod md;
mod mounts;
mod multipath;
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
        Operation::Nothing => Ok(()),
        Operation::Resume(device) => dm::resume(device),
        Operation::StopResync(device) => md::stop_resync(device),
        Operation::Sync { point, fstype } => filesystems::sync(point, fstype),
        Operation::SyncAll => {
            nix::unistd::sync();
            Ok(())
        }
        Operation::Flush(device) => flush(device),
        Operation::Move { from, to } => mounts::move_to(from, to),
        Operation::Unmount(point) => mounts::unmount(point),
        Operation::Detach(point) => mounts::detach(point),
        Operation::ForceUnmount { point, filesystems } => mounts::force(point, filesystems),
        Operation::RemountReadOnly { point, fstype, if_busy } => {
            filesystems::remount_read_only(point, fstype, *if_busy)
        }
        Operation::MountByDevice { device, fstype, read_only, if_busy } => {
            filesystems::by_device(device, fstype.as_deref(), *read_only, *if_busy)
        }
        Operation::Swapoff(path) => mounts::swapoff(path),
        Operation::Kill { pid, graceful } => processes::kill_and_wait(*pid, *graceful),
        Operation::Remove { device, write_back } => remove(device, *write_back),
        Operation::Quiesce { device, write_back, block_writes, stop_queueing } => {
            quiesce(device, *write_back, *block_writes)?;
            if *stop_queueing { multipath::stop_queueing(device) } else { Ok(()) }
        }
        Operation::Suspend(device) => volume_keys::suspend(device),
        Operation::WipeKey(device) => volume_keys::wipe(device),
        Operation::FailQueuedIo { device, is_past_step_timeout } => {
            queued_io::fail(device, *is_past_step_timeout)
        }
        Operation::FailIfClosed(device) => nbd::fail_if_closed(device),
        Operation::Disconnect(device) => disks::disconnect(device),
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
