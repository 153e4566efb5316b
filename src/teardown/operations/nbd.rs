//! Disconnects network block devices.

use super::{Outcome, open_device, see_gone};
use crate::storage::Device;
use crate::sys::control::{Command, send};
use nix::fcntl::OFlag;
use std::os::fd::OwnedFd;
use std::time::Duration;

pub fn disconnect(device: &Device) -> Outcome {
    // The kernel would disconnect a device that is still mounted.
    let Some(file) = open_device(device, OFlag::O_EXCL)? else { return Ok(()) };
    let _ = nix::unistd::fsync(&file);
    let _ = send(&file, Command::DisconnectNbd);
    drop_socket(file)?;
    see_gone(&device.sysfs().join("pid"), Duration::from_millis(500))
}

/// Fails every request that waits.
pub fn drop_socket(file: OwnedFd) -> Outcome {
    Ok(send(file, Command::ClearNbdSocket)?)
}
