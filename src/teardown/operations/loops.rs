//! Detaches loop devices.

use super::{Outcome, open_device, see_gone};
use crate::storage::Device;
use crate::sys::control::{Command, send};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::time::Duration;

pub fn detach(device: &Device) -> Outcome {
    let Some(file) = open_device(device, OFlag::empty())? else { return Ok(()) };
    let backing = device.sysfs().join("loop/backing_file");
    // One that went with its last user would answer a flush with an I/O error on the console.
    if !backing.exists() {
        return Ok(());
    }
    let _ = nix::unistd::fsync(&file);
    match send(file, Command::ClearLoop) {
        // With another opener, success only means that it will go at the last close.
        Ok(()) | Err(Errno::ENXIO) => see_gone(&backing, Duration::from_millis(20)),
        Err(error) => Err(error.into()),
    }
}
