//! Steps on md arrays, and the handshake with the mdmon that keeps IMSM and DDF metadata.

use super::{Outcome, open_device, set, wait_until};
use crate::storage::probe::text_attribute;
use crate::storage::{Device, DeviceKind};
use crate::sys::control::{Command, send};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

pub fn stop(device: &Device) -> Outcome {
    if let Some(container) = monitored_by(device) {
        // Only an array that nobody has can go inactive, and mdmon must record that it did.
        if let Some(array) = open_device(device, OFlag::O_EXCL)? {
            let _ = nix::unistd::fsync(array);
        }
        mark_clean(device);
        let state = device.sysfs().join("md/array_state");
        wait_until(Duration::from_secs(1), || set(&state, "inactive") != Err(Errno::EBUSY));
        let _ = ping_monitor(container);
    }
    let Some(array) = open_device(device, OFlag::O_EXCL)? else { return Ok(()) };
    match send(array, Command::StopArray) {
        Err(Errno::ENODEV) => Ok(()),
        stopped => Ok(stopped?),
    }
}

/// Has the array's metadata say that no write is under way, so that the next boot does not resync.
pub fn mark_clean(device: &Device) {
    let folder = device.sysfs().join("md");
    if set(folder.join("safe_mode_delay"), "0.001").is_ok() {
        let is_dirty = |state: String| state.starts_with("active") || state == "write-pending";
        let state = || text_attribute(folder.join("array_state"));
        if is_redundant(device) {
            wait_until(Duration::from_secs(5), || !state().is_some_and(is_dirty));
        }
    }
    if let Some(container) = monitored_by(device) {
        let _ = ping_monitor(container);
    }
}

fn is_redundant(device: &Device) -> bool {
    let level = text_attribute(device.sysfs().join("md/level")).unwrap_or_default();
    level.starts_with("raid") && level != "raid0"
}

fn monitored_by(device: &Device) -> Option<&str> {
    match &device.kind {
        DeviceKind::Md { container: Some(container) } if is_redundant(device) => Some(container),
        _ => None,
    }
}

/// mdmon answers an empty message once it has written all that it knows.
fn ping_monitor(container: &str) -> io::Result<()> {
    let mut monitor = UnixStream::connect(format!("/run/mdadm/{container}.sock"))?;
    monitor.set_read_timeout(Some(Duration::from_secs(20)))?;
    let mut message = [0x5a5a_a5a5_u32, 0, 0xa5a5_5a5a].map(u32::to_ne_bytes).concat();
    monitor.write_all(&message)?;
    monitor.read_exact(&mut message)
}
