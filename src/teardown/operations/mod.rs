//! What a worker does for each kind of step. Any of it may block for ever.

mod bcache;
mod disks;
mod dm;
mod loops;
mod md;
mod mounts;
mod nbd;
mod processes;

use super::machine::{Failure, Outcome};
use crate::storage::{Device, DeviceKind, Operation, Step, Verb};
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

pub fn perform(step: &Step) -> Outcome {
    match &step.operation {
        Operation::Nothing => Ok(()),
        Operation::Unstick(device) => dm::unstick(device),
        Operation::Settle(point) => mounts::settle(point),
        Operation::Move { from, to } => mounts::move_aside(from, to),
        Operation::Unmount(point) => mounts::unmount(point),
        Operation::Detach(point) => mounts::detach(point),
        Operation::ForceUnmount { point, filesystems } => mounts::force(point, filesystems),
        Operation::Protect { point, freeze } => mounts::protect(point, *freeze),
        Operation::Reclaim { device, fstype, protect } => {
            mounts::reclaim(device, fstype, *protect, step.verb == Verb::Seal)
        }
        Operation::Swapoff(path) => mounts::swapoff(path),
        Operation::End { pid, patient } => processes::end(*pid, *patient),
        Operation::Remove(device) => remove(device),
        Operation::Cut(device) => disks::cut(device),
        Operation::Seal(device) => seal(device),
    }
}

fn remove(device: &Device) -> Outcome {
    if device.in_bcache {
        bcache::release_member(device)?;
    }
    match device.kind {
        DeviceKind::Dm { .. } => dm::remove(device),
        DeviceKind::Md { .. } => md::stop(device),
        DeviceKind::Loop { .. } => loops::detach(device),
        DeviceKind::Nbd { .. } => nbd::disconnect(device),
        DeviceKind::Bcache => bcache::stop(device),
        DeviceKind::Disk | DeviceKind::RemoteDisk | DeviceKind::Partition => {
            if is_claimed(device) {
                Err(Failure::Busy)
            } else {
                Ok(())
            }
        }
    }
}

fn seal(device: &Device) -> Outcome {
    // A suspended device would never answer.
    let flushed = match open_device(device, OFlag::empty()) {
        Ok(Some(file)) if !device.is_suspended() => nix::unistd::fsync(file),
        _ => Ok(()),
    };
    match device.kind {
        DeviceKind::Dm { .. } if dm::wipe_key(device)? => return Ok(()),
        DeviceKind::Md { .. } => md::mark_clean(device),
        _ => {}
    }
    Ok(flushed?)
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

/// Whether a file system, swap or another device has it, in any namespace.
fn is_claimed(device: &Device) -> bool {
    matches!(open_device(device, OFlag::O_EXCL), Err(Errno::EBUSY))
}

/// Writes to a kernel attribute, and never creates a file.
fn set(attribute: impl AsRef<Path>, value: &str) -> nix::Result<()> {
    let file = open(attribute.as_ref(), OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?;
    nix::unistd::write(file, value.as_bytes()).map(drop)
}

/// Returns whether `condition` came to hold within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        let waited = started.elapsed();
        if waited >= limit {
            return false;
        }
        std::thread::sleep((waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    true
}

/// Some devices go a moment after the call that removes them.
fn see_gone(path: &Path, limit: Duration) -> Outcome {
    if wait_until(limit, || !path.exists()) { Ok(()) } else { Err(Failure::Busy) }
}
