//! Finds out through a lease whether a file is in use.

use nix::errno::Errno;
use std::fs::File;
use std::os::fd::AsRawFd;

/// Whether anything else has the file open or mapped, the kernel included. fcntl(2) then refuses a
/// write lease. Otherwise the lease lasts until `file` is closed. Where a file system has no leases,
/// as it need not from Linux 7.0 on, the answer is `None`.
pub fn is_open_elsewhere(file: &File) -> Option<bool> {
    // SAFETY: F_SETLEASE takes its argument as a number.
    let leased = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) };
    match Errno::result(leased) {
        Ok(_) => Some(false),
        Err(Errno::EAGAIN) => Some(true),
        Err(_) => None,
    }
}
