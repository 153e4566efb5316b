//! `LOOP_GET_STATUS64`, from linux/loop.h.

use std::os::fd::{AsFd, AsRawFd};

/// The kernel's structure has 232 bytes on every architecture.
#[repr(C)]
#[allow(non_camel_case_types)]
struct loop_info64 {
    lo_device: u64,
    rest: [u64; 28],
}

mod raw {
    nix::ioctl_read_bad!(loop_get_status64, 0x4c05, super::loop_info64);
}

/// The `st_dev` of the file behind a loop device.
pub fn filesystem_of_file(device: impl AsFd) -> nix::Result<libc::dev_t> {
    let mut status = loop_info64 { lo_device: 0, rest: [0; 28] };
    // SAFETY: the kernel writes one `loop_info64`, and `status` is as large.
    unsafe { raw::loop_get_status64(device.as_fd().as_raw_fd(), &raw mut status) }?;
    Ok(status.lo_device)
}
