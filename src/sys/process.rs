//! Forks, signals, and the few calls that nix lacks.

use nix::NixPath;
use nix::errno::Errno;
use nix::sys::signal::{SigHandler, SigSet, Signal};
use nix::unistd::{ForkResult, Pid};
use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// The `oom_score_adj` of our processes. With no victim at all, the kernel would panic.
pub const LAST_VICTIM: &str = "-999";

/// Runs `work` in a copy of this process, which must have no other thread.
pub fn fork(work: impl FnOnce()) -> nix::Result<Pid> {
    // SAFETY: with one thread no lock is held across the fork, and the child never returns.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Ok(child),
        ForkResult::Child => exit(catch_unwind(AssertUnwindSafe(work)).is_err().into()),
    }
}

/// Ends the process without running anything that its parent registered.
pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` takes no pointer and does not return.
    unsafe { libc::_exit(status) }
}

pub fn ignore(signal: Signal, ignored: bool) {
    let handler = if ignored { SigHandler::SigIgn } else { SigHandler::SigDfl };
    // SAFETY: neither disposition runs code of ours.
    let _ = unsafe { nix::sys::signal::signal(signal, handler) };
}

/// Unblocks every signal and gives each its default action.
pub fn reset_signals() {
    Signal::iterator().for_each(|signal| ignore(signal, false));
    let _ = SigSet::empty().thread_set_mask();
}

/// Closes what the init left open, which would keep its file systems busy.
///
/// Call it before this process opens anything that it keeps.
pub fn close_inherited(descriptors: impl IntoIterator<Item = i32>) {
    for descriptor in descriptors.into_iter().filter(|&descriptor| descriptor > 2) {
        // SAFETY: nothing in this process owns a descriptor yet.
        unsafe { libc::close(descriptor) };
    }
}

pub fn extended_attribute(path: &Path, name: &CStr) -> Option<Vec<u8>> {
    let mut value = [0_u8; 64];
    let length = path.with_nix_path(|path| {
        // SAFETY: both strings end in NUL, and the kernel writes at most `value.len()` bytes.
        unsafe {
            libc::getxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        }
    });
    Some(value.get(..usize::try_from(length.ok()?).ok()?)?.to_vec())
}

pub fn swapoff(path: &Path) -> nix::Result<()> {
    // SAFETY: the string ends in NUL and outlives the call.
    Errno::result(path.with_nix_path(|path| unsafe { libc::swapoff(path.as_ptr()) })?).map(drop)
}

/// Reboots with a word for the firmware. Returns only if that fails.
pub fn reboot_with(parameter: &CStr) -> Errno {
    // SAFETY: the string ends in NUL and outlives the call.
    unsafe {
        libc::syscall(
            libc::SYS_reboot,
            libc::LINUX_REBOOT_MAGIC1,
            libc::LINUX_REBOOT_MAGIC2,
            libc::LINUX_REBOOT_CMD_RESTART2,
            parameter.as_ptr(),
        )
    };
    Errno::last()
}
