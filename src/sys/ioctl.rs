//! The ioctls that take at most one integer, under the names of the kernel's headers.

use libc::{c_int, c_ulong};
use nix::errno::Errno;
use nix::sys::ioctl::ioctl_num_type as Request;
use nix::{request_code_none, request_code_read, request_code_readwrite};
use std::os::fd::{AsFd, AsRawFd};

const INT: usize = size_of::<c_int>();

// linux/fs.h
const FIFREEZE: Request = request_code_readwrite!(b'X', 119, INT);
const FITHAW: Request = request_code_readwrite!(b'X', 120, INT);
// linux/raid/md_u.h
const MD_MAJOR: u8 = 9;
const SET_DISK_FAULTY: Request = request_code_none!(MD_MAJOR, 0x29);
const STOP_ARRAY: Request = request_code_none!(MD_MAJOR, 0x32);
// linux/loop.h and linux/kd.h have plain numbers, which are the same on every architecture.
const LOOP_CLR_FD: Request = 0x4c01;
const KDSETMODE: Request = 0x4b3a;
const KD_TEXT: c_ulong = 0;
// linux/nbd.h
const NBD_CLEAR_SOCK: Request = request_code_none!(0xab, 4);
const NBD_DISCONNECT: Request = request_code_none!(0xab, 8);
// linux/watchdog.h
const WDIOC_KEEPALIVE: Request = request_code_read!(b'W', 5, INT);
const WDIOC_SETTIMEOUT: Request = request_code_readwrite!(b'W', 6, INT);

/// Freezes the file system that `file` is on.
pub fn fifreeze(file: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(file, FIFREEZE, 0) }
}

pub fn fithaw(file: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(file, FITHAW, 0) }
}

pub fn stop_array(array: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(array, STOP_ARRAY, 0) }
}

pub fn set_disk_faulty(array: impl AsFd, member: libc::dev_t) -> nix::Result<()> {
    // The kernel's device numbers have 32 bits, which are the low ones of libc's (`new_decode_dev`).
    let member = c_ulong::from(member as u32);
    // SAFETY: this request takes its argument as a number.
    unsafe { with_value(array, SET_DISK_FAULTY, member) }
}

/// Detaches a loop device from its file.
pub fn loop_clr_fd(device: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(device, LOOP_CLR_FD, 0) }
}

pub fn nbd_disconnect(device: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(device, NBD_DISCONNECT, 0) }
}

pub fn nbd_clear_sock(device: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request ignores its argument.
    unsafe { with_value(device, NBD_CLEAR_SOCK, 0) }
}

/// Makes `terminal` the controlling terminal of this session, even if another session has it.
pub fn tiocsctty(terminal: impl AsFd) -> nix::Result<()> {
    const STEAL: c_ulong = 1;
    // SAFETY: this request takes its argument as a number.
    unsafe { with_value(terminal, libc::TIOCSCTTY, STEAL) }
}

/// Takes a virtual terminal out of graphics mode.
pub fn kdsetmode_text(terminal: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request takes its argument as a number.
    unsafe { with_value(terminal, KDSETMODE, KD_TEXT) }
}

pub fn wdioc_settimeout(watchdog: impl AsFd, seconds: c_int) -> nix::Result<()> {
    // SAFETY: this request reads and writes one `int`.
    unsafe { with_pointer(watchdog, WDIOC_SETTIMEOUT, seconds) }
}

pub fn wdioc_keepalive(watchdog: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request writes at most one `int`.
    unsafe { with_pointer(watchdog, WDIOC_KEEPALIVE, 0) }
}

/// Sets the flags of chattr(1).
pub fn fs_ioc_setflags(file: impl AsFd, flags: c_int) -> nix::Result<()> {
    // SAFETY: this request reads one `int`, though its number says `long`: ioctl_iflags(2).
    unsafe { with_pointer(file, libc::FS_IOC_SETFLAGS, flags) }
}

/// # Safety
/// `request` must not follow its argument as a pointer.
unsafe fn with_value(file: impl AsFd, request: Request, value: c_ulong) -> nix::Result<()> {
    // SAFETY: the caller's promise.
    Errno::result(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, value) }).map(drop)
}

/// # Safety
/// `request` must read or write no more than one `int` through its argument.
unsafe fn with_pointer(file: impl AsFd, request: Request, mut value: c_int) -> nix::Result<()> {
    // SAFETY: the caller's promise.
    Errno::result(unsafe { libc::ioctl(file.as_fd().as_raw_fd(), request, &raw mut value) })
        .map(drop)
}
