//! The ioctls that stop the background work of btrfs, from linux/btrfs.h.

use nix::sys::ioctl::ioctl_param_type;
use nix::{ioctl_none, ioctl_readwrite, ioctl_write_int};
use std::os::fd::{AsFd, AsRawFd};

const BTRFS_IOCTL_MAGIC: u8 = 0x94;
const BTRFS_BALANCE_CTL_PAUSE: ioctl_param_type = 1;
const BTRFS_IOCTL_DEV_REPLACE_CMD_STATUS: u64 = 1;
const BTRFS_IOCTL_DEV_REPLACE_STATE_STARTED: u64 = 1;

/// The kernel's union is as large as its `start` member, and begins with the `status` member's first field.
#[repr(C)]
#[allow(non_camel_case_types)]
struct btrfs_ioctl_dev_replace_args {
    cmd: u64,
    result: u64,
    replace_state: u64,
    rest_of_union: [u8; 8 + 2 * 1025],
    spare: [u64; 64],
}

mod raw {
    use super::*;

    ioctl_none!(btrfs_ioc_scrub_cancel, BTRFS_IOCTL_MAGIC, 28);
    ioctl_write_int!(btrfs_ioc_balance_ctl, BTRFS_IOCTL_MAGIC, 33);
    ioctl_readwrite!(btrfs_ioc_dev_replace, BTRFS_IOCTL_MAGIC, 53, btrfs_ioctl_dev_replace_args);
}

/// Returns once the scrub has ended, or with ENOTCONN if there is none.
pub fn cancel_scrub(root: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request takes no argument.
    unsafe { raw::btrfs_ioc_scrub_cancel(root.as_fd().as_raw_fd()) }.map(drop)
}

/// Returns once the balance has paused, or with ENOTCONN if there is none. It stays on the disk.
pub fn pause_balance(root: impl AsFd) -> nix::Result<()> {
    // SAFETY: this request takes its argument as a number, not as a pointer.
    unsafe { raw::btrfs_ioc_balance_ctl(root.as_fd().as_raw_fd(), BTRFS_BALANCE_CTL_PAUSE) }
        .map(drop)
}

pub fn is_replacing_a_device(root: impl AsFd) -> nix::Result<bool> {
    let mut arguments = btrfs_ioctl_dev_replace_args {
        cmd: BTRFS_IOCTL_DEV_REPLACE_CMD_STATUS,
        result: 0,
        replace_state: 0,
        rest_of_union: [0; 8 + 2 * 1025],
        spare: [0; 64],
    };
    // SAFETY: the request's number holds this structure's size, so the kernel copies no more.
    unsafe { raw::btrfs_ioc_dev_replace(root.as_fd().as_raw_fd(), &raw mut arguments) }?;
    Ok(arguments.replace_state == BTRFS_IOCTL_DEV_REPLACE_STATE_STARTED)
}
