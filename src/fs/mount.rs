//! mount(2) and umount(2), through the sys-mount crate wherever it does them right.
//!
//! It cannot change the propagation of a mount that it has not made itself, so nix does that. Its
//! `swapoff` turns the error number into text, so `sys::process` has that call.

use nix::mount::MsFlags;
use std::io;
use std::path::Path;
use sys_mount::Mount;
pub use sys_mount::{MountFlags, UnmountFlags};

/// sys-mount 3.1's own `NOFOLLOW` has the value of `O_NOFOLLOW`, for which umount2(2) says EINVAL.
pub const UMOUNT_NOFOLLOW: UnmountFlags = UnmountFlags::from_bits_retain(libc::UMOUNT_NOFOLLOW);

/// Given no type, sys-mount reads /proc/filesystems and tries each. The kernel ignores the type of a
/// bind, a move or a remount.
const NO_TYPE: &str = "none";

pub fn mount(
    source: impl AsRef<Path>,
    target: impl AsRef<Path>,
    fstype: &str,
    flags: MountFlags,
    options: &str,
) -> io::Result<()> {
    let builder = Mount::builder().fstype(fstype).flags(flags);
    let builder = if options.is_empty() { builder } else { builder.data(options) };
    builder.mount(source, target).map(drop)
}

pub fn bind(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    mount(source, target, NO_TYPE, MountFlags::BIND, "")
}

/// With the mounts below `source`, as `mount --rbind`.
pub fn bind_recursive(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    mount(source, target, NO_TYPE, MountFlags::BIND | MountFlags::REC, "")
}

pub fn move_mount(source: impl AsRef<Path>, target: impl AsRef<Path>) -> io::Result<()> {
    mount(source, target, NO_TYPE, MountFlags::MOVE, "")
}

/// The kernel clears the flags that `flags` does not repeat.
pub fn remount(target: impl AsRef<Path>, flags: MountFlags, options: &str) -> io::Result<()> {
    mount("", target, NO_TYPE, flags | MountFlags::REMOUNT, options)
}

pub fn unmount(target: impl AsRef<Path>, flags: UnmountFlags) -> io::Result<()> {
    sys_mount::unmount(target, flags)
}

/// `mount --make-rprivate /`
pub fn make_all_private() -> nix::Result<()> {
    set_propagation(MsFlags::MS_PRIVATE)
}

/// `mount --make-rslave /`: what this namespace mounts from now on shows in no other.
pub fn make_all_slaves() -> nix::Result<()> {
    set_propagation(MsFlags::MS_SLAVE)
}

fn set_propagation(kind: MsFlags) -> nix::Result<()> {
    nix::mount::mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | kind, None::<&str>)
}
