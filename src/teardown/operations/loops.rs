//! Detaches loop devices.

use super::{Outcome, open_device, wait_until_gone};
use crate::storage::Device;
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::time::Duration;

pub fn detach(device: &Device) -> Outcome {
    let Some(file) = open_device(device, OFlag::empty())? else { return Ok(()) };
    let backing = device.sysfs().join("loop/backing_file");
    // With `LO_FLAGS_AUTOCLEAR` it has detached already, and a flush would log an I/O error.
    if !backing.exists() {
        return Ok(());
    }
    nix::unistd::fsync(&file).tolerate("flush a loop device");
    match ioctl::loop_clr_fd(file) {
        // With another opener, `LOOP_CLR_FD` succeeds and only sets `LO_FLAGS_AUTOCLEAR`.
        Ok(()) | Err(Errno::ENXIO) => wait_until_gone(&backing, Duration::from_millis(20)),
        Err(error) => Err(error.into()),
    }
}
