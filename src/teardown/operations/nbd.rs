//! Disconnects network block devices.

use super::{Failure, Outcome, open_device, wait_until_gone};
use crate::storage::Device;
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use std::os::fd::OwnedFd;
use std::time::Duration;

pub fn disconnect(device: &Device) -> Outcome {
    // `NBD_DISCONNECT` does not refuse a device that is still mounted, but O_EXCL does.
    let Some(file) = open_device(device, OFlag::O_EXCL)? else { return Ok(()) };
    nix::unistd::fsync(&file).tolerate("flush an nbd device");
    ioctl::nbd_disconnect(&file).tolerate("disconnect an nbd device");
    drop_socket(file)?;
    wait_until_gone(&device.sysfs().join("pid"), Duration::from_millis(500))
}

/// With no timeout set, a request that was under way when the connection closed waits for ever
/// (`nbd_xmit_timeout`). A new one fails at once, and that tells a closed connection from a slow server.
pub fn check(device: &Device) -> Outcome {
    #[repr(align(4096))]
    struct Block([u8; 4096]);
    let Some(file) = open_device(device, OFlag::O_DIRECT)? else { return Ok(()) };
    let is_closed = nix::unistd::read(&file, &mut Block([0; 4096]).0) == Err(Errno::EIO);
    if is_closed { Err(Failure::Busy) } else { Ok(()) }
}

/// Fails every request that waits.
pub fn drop_socket(file: OwnedFd) -> Outcome {
    Ok(ioctl::nbd_clear_sock(file)?)
}
