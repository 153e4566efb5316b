//! The ioctls that take at most one integer.

use libc::c_int;
use nix::errno::Errno;
use nix::sys::ioctl::ioctl_num_type as Request;
use nix::{request_code_none, request_code_read, request_code_readwrite};
use std::os::fd::{AsFd, AsRawFd};

#[derive(Clone, Copy)]
pub enum Command {
    Freeze,
    Thaw,
    StopArray,
    ClearLoop,
    DisconnectNbd,
    ClearNbdSocket,
    /// Become the terminal's session, whoever has it now.
    TakeTerminal,
    /// Take a virtual terminal out of graphics mode.
    ShowText,
}

pub fn send(file: impl AsFd, command: Command) -> nix::Result<()> {
    let (request, value): (Request, libc::c_ulong) = match command {
        Command::Freeze => (request_code_readwrite!(b'X', 119, size_of::<c_int>()), 0),
        Command::Thaw => (request_code_readwrite!(b'X', 120, size_of::<c_int>()), 0),
        Command::StopArray => (request_code_none!(9, 0x32), 0),
        // The loop driver's numbers are the same on every architecture.
        Command::ClearLoop => (0x4c01, 0),
        Command::DisconnectNbd => (request_code_none!(0xab, 8), 0),
        Command::ClearNbdSocket => (request_code_none!(0xab, 4), 0),
        Command::TakeTerminal => (libc::TIOCSCTTY, 1),
        Command::ShowText => (0x4b3a, 0),
    };
    // SAFETY: none of these requests follows its argument as a pointer.
    Errno::result(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, value) }).map(drop)
}

pub fn set_watchdog_timeout(watchdog: impl AsFd, seconds: c_int) -> nix::Result<c_int> {
    exchange(watchdog, request_code_readwrite!(b'W', 6, size_of::<c_int>()), seconds)
}

pub fn feed_watchdog(watchdog: impl AsFd) -> nix::Result<()> {
    exchange(watchdog, request_code_read!(b'W', 5, size_of::<c_int>()), 0).map(drop)
}

/// Takes away the immutable flag, and the others of `chattr`.
pub fn clear_file_flags(file: impl AsFd) -> nix::Result<()> {
    exchange(file, libc::FS_IOC_SETFLAGS, 0).map(drop)
}

fn exchange(file: impl AsFd, request: Request, mut value: c_int) -> nix::Result<c_int> {
    // SAFETY: each caller's request reads or writes one `int`.
    Errno::result(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, &raw mut value) })?;
    Ok(value)
}
