//! Steps on md arrays, and the handshake with the mdmon that keeps IMSM and DDF metadata.

use super::{Failure, Outcome, open_device, set, wait_until};
use crate::fs::paths::MDADM_DIRECTORY;
use crate::fs::sysfs::text_attribute;
use crate::storage::{Device, DeviceKind};
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

pub fn stop(device: &Device) -> Outcome {
    if let Some(container) = monitored_by(device) {
        // Only an array that nobody has open can go inactive, and mdmon must record that it did.
        if let Some(array) = open_device(device, OFlag::O_EXCL)? {
            nix::unistd::fsync(array).tolerate("flush an array");
        }
        mark_clean(device);
        let state = device.sysfs().join("md/array_state");
        wait_until(Duration::from_secs(1), || set(&state, "inactive") != Err(Errno::EBUSY));
        ping_monitor(container).tolerate("ping mdmon");
    }
    let Some(array) = open_device(device, OFlag::O_EXCL)? else { return Ok(()) };
    match ioctl::stop_array(array) {
        Err(Errno::ENODEV) => Ok(()),
        stopped => Ok(stopped?),
    }
}

/// The array keeps a checkpoint, as when it is stopped, and goes on from there at the next boot.
pub fn stop_resync(device: &Device) -> Outcome {
    Ok(set(device.sysfs().join("md/sync_action"), "frozen")?)
}

/// Leaves an array that cannot be stopped clean, with no I/O of its own under way.
///
/// md refuses to make an open array read-only, so `block_writes` blocks writes with `suspend_lo` and
/// `suspend_hi`.
pub fn quiesce(device: &Device, block_writes: bool) -> Outcome {
    let directory = device.sysfs().join("md");
    let state = text_attribute(directory.join("array_state")).unwrap_or_default();
    // Writing to `sync_action` would make a read-auto array writable (`action_store` in md.c).
    if !is_redundant(device) || state.starts_with("read") || state == "inactive" {
        return Ok(());
    }
    // md reports `clean` during a check too, and would go on reading its members.
    stop_resync(device)?;
    if block_writes {
        set(directory.join("suspend_lo"), "0")?;
        set(directory.join("suspend_hi"), &i64::MAX.to_string())?;
    }
    let is_clean = mark_clean(device);
    // `array_state` reads `clean` before the superblocks are written. Writing `sync_action` takes the
    // mutex that `md_check_recovery` holds while it writes them, and so waits for that.
    stop_resync(device)?;
    if is_clean { Ok(()) } else { Err(Failure::Busy) }
}

/// Has the array's metadata say that no write is under way, so that the next boot does not resync.
/// Returns whether it came to that, which a holder that keeps writing can prevent.
fn mark_clean(device: &Device) -> bool {
    let directory = device.sysfs().join("md");
    let state = || text_attribute(directory.join("array_state")).unwrap_or_default();
    let is_dirty = |state: String| state.starts_with("active") || state == "write-pending";
    let is_clean = set(directory.join("safe_mode_delay"), "0.001").is_ok()
        && wait_until(Duration::from_secs(5), || !is_dirty(state()));
    if let Some(container) = monitored_by(device) {
        ping_monitor(container).tolerate("ping mdmon");
    }
    is_clean
}

fn is_redundant(device: &Device) -> bool {
    let level = text_attribute(device.sysfs().join("md/level")).unwrap_or_default();
    level.starts_with("raid") && level != "raid0"
}

fn monitored_by(device: &Device) -> Option<&str> {
    match &device.kind {
        DeviceKind::Md { container: Some(container), .. } if is_redundant(device) => {
            Some(container)
        }
        _ => None,
    }
}

/// mdmon answers an empty message once it has written all that it knows.
fn ping_monitor(container: &str) -> io::Result<()> {
    let mut monitor = UnixStream::connect(format!("{MDADM_DIRECTORY}/{container}.sock"))?;
    monitor.set_read_timeout(Some(Duration::from_secs(20)))?;
    let mut message = [0x5a5a_a5a5_u32, 0, 0xa5a5_5a5a].map(u32::to_ne_bytes).concat();
    monitor.write_all(&message)?;
    monitor.read_exact(&mut message)
}
