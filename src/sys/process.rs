//! Forks, signals, and the few calls that nix lacks.

use super::clock::wait_until;
use crate::tolerate::Tolerate;
use nix::NixPath;
use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{SigHandler, SigSet, Signal};
use nix::unistd::{ForkResult, Pid};
use std::ffi::CStr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::time::Duration;

/// The `oom_score_adj` of our processes, so that the OOM killer takes them last.
/// At -1000 it could not take them at all, and with no process to kill the kernel panics.
pub const OOM_SCORE_ADJ: &str = "-999";

/// Runs `work` in a child process, which then exits.
///
/// Fails with EDEADLK if this process has another thread: a lock that it held at the fork would
/// stay locked in the child for ever.
pub fn fork(work: impl FnOnce()) -> nix::Result<Pid> {
    // The kernel still counts a thread for a moment after it has been joined.
    const THREAD_EXIT_TIMEOUT: Duration = Duration::from_secs(1);
    // Rust's test harness always has threads. glibc's fork(2) keeps malloc usable for those tests.
    if !cfg!(test) && !wait_until(THREAD_EXIT_TIMEOUT, is_single_threaded) {
        return Err(Errno::EDEADLK);
    }
    // SAFETY: there is one thread, so no lock is held across the fork. The child never returns.
    match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Ok(child),
        ForkResult::Child => exit(catch_unwind(AssertUnwindSafe(work)).is_err().into()),
    }
}

fn is_single_threaded() -> bool {
    // This unshare(2) does nothing in a process with one thread, and fails in any other. A seccomp
    // filter may forbid it, and then /proc tells: `task` has two links, and one for each thread.
    unshare(CloneFlags::CLONE_THREAD).is_ok()
        || nix::sys::stat::stat("/proc/self/task").is_ok_and(|tasks| tasks.st_nlink == 3)
}

/// Ends the process without running anything that its parent registered.
pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` takes no pointer and does not return.
    unsafe { libc::_exit(status) }
}

pub fn ignore_signal(signal: Signal) {
    // SAFETY: this disposition runs no code of ours.
    unsafe { nix::sys::signal::signal(signal, SigHandler::SigIgn) }.tolerate("ignore a signal");
}

pub fn reset_signal(signal: Signal) {
    // SAFETY: this disposition runs no code of ours.
    unsafe { nix::sys::signal::signal(signal, SigHandler::SigDfl) }.tolerate("reset a signal");
}

/// setpriority(2), to a nice value of -20.
pub fn take_highest_priority() -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    nix::errno::Errno::result(unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, -20) }).map(drop)
}

/// Unblocks every signal and gives each its default action.
pub fn reset_signals() {
    let can_be_changed = |signal: &Signal| !matches!(signal, Signal::SIGKILL | Signal::SIGSTOP);
    Signal::iterator().filter(can_be_changed).for_each(reset_signal);
    SigSet::empty().thread_set_mask().tolerate("unblock signals");
}

/// Closes `descriptor` if it was inherited, and is not standard input, output or error.
///
/// What has survived execve(2) lacks `FD_CLOEXEC`. All that this program opens has that flag, so
/// no descriptor that a `File` owns is closed.
pub fn close_if_inherited(descriptor: i32) {
    // SAFETY: F_GETFD changes nothing, and only fails for a number that is not open.
    if descriptor > 2 && unsafe { libc::fcntl(descriptor, libc::F_GETFD) } == 0 {
        // SAFETY: it lacks FD_CLOEXEC, so nothing in this process owns it.
        unsafe { libc::close(descriptor) };
    }
}

/// kcmp(2). It takes neither process's memory lock, so it cannot hang with them.
pub fn same_address_space(one: i32, other: i32) -> nix::Result<bool> {
    const KCMP_VM: libc::c_long = 1;
    let [one, other, unused] = [one, other, 0].map(libc::c_long::from);
    // SAFETY: this comparison takes no pointer.
    let order = unsafe { libc::syscall(libc::SYS_kcmp, one, other, KCMP_VM, unused, unused) };
    Errno::result(order).map(|order| order == 0)
}

pub fn swapoff(path: &Path) -> nix::Result<()> {
    // SAFETY: the string ends in NUL and outlives the call.
    Errno::result(path.with_nix_path(|path| unsafe { libc::swapoff(path.as_ptr()) })?).map(drop)
}

/// SIGRTMIN + `offset`. That is 34 in glibc, against which systemd is built, and 35 in musl.
pub fn send_realtime_signal_to_pid_1(offset: i32) -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::kill(1, 34 + offset) }).map(drop)
}

/// Whether neither a missing capability nor a seccomp filter forbids reboot(2). The kernel checks
/// both before it refuses the wrong magic number. A filter may kill the caller.
pub fn may_reboot() -> bool {
    // SAFETY: the call takes no pointer, and does nothing without its magic numbers.
    unsafe { libc::syscall(libc::SYS_reboot, 0, 0, 0, 0) };
    Errno::last() == Errno::EINVAL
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

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::wait::{WaitStatus, waitpid};
    use std::os::fd::{AsRawFd, IntoRawFd};

    #[track_caller]
    fn assert_in_child(holds: impl FnOnce() -> bool) {
        let child = fork(|| exit(if holds() { 7 } else { 0 })).unwrap();
        assert_eq!(waitpid(child, None), Ok(WaitStatus::Exited(child, 7)));
    }

    #[test]
    fn a_second_thread_is_noticed() {
        let (sender, receiver) = std::sync::mpsc::channel::<()>();
        let thread = std::thread::spawn(move || receiver.recv());
        assert!(!is_single_threaded());
        assert_in_child(is_single_threaded);
        drop(sender);
        assert!(thread.join().is_ok());
    }

    #[test]
    fn only_a_descriptor_that_would_survive_exec_is_closed() {
        assert_in_child(|| {
            let owned = std::fs::File::open("/dev/null").unwrap();
            let inherited = nix::unistd::dup(&owned).unwrap().into_raw_fd();
            let descriptors = [owned.as_raw_fd(), inherited];
            descriptors.into_iter().for_each(close_if_inherited);
            descriptors.map(|it| Path::new(&format!("/proc/self/fd/{it}")).exists())
                == [true, false]
        });
    }
}
