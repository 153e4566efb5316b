//! Kills a process that holds storage, or that no longer serves any.

use super::{Outcome, wait_until};
use crate::fs::sysfs::text_attribute;
use crate::storage::probe::processes::Status;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::time::Duration;

/// Between SIGTERM and SIGKILL. It is short, since the init has sent a SIGTERM already.
const SIGTERM_TIMEOUT: Duration = Duration::from_secs(1);
/// For a daemon to exit by itself, where SIGTERM would kill it at once.
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Returns only when it is gone: the executor keeps the clock.
pub fn kill_and_wait(pid: i32, is_graceful: bool) -> Outcome {
    let send = |signal| kill(Pid::from_raw(pid), signal).is_ok();
    let is_gone = || Status::read(pid).is_none();
    // After the unmount libfuse removes its signal handlers, and only then calls the daemon's
    // `destroy`, which writes its cache out. SIGSTOP keeps the handlers from changing while we look.
    if is_graceful && send(Signal::SIGSTOP) && !handles_sigterm(pid) {
        send(Signal::SIGCONT);
        if wait_until(EXIT_TIMEOUT, is_gone) {
            return Ok(());
        }
    }
    send(Signal::SIGTERM);
    send(Signal::SIGCONT);
    if !wait_until(if is_graceful { Duration::MAX } else { SIGTERM_TIMEOUT }, is_gone) {
        send(Signal::SIGKILL);
        wait_until(Duration::MAX, is_gone);
    }
    Ok(())
}

/// By a handler, or by blocking it and waiting for it.
fn handles_sigterm(pid: i32) -> bool {
    let status = text_attribute(format!("/proc/{pid}/status")).unwrap_or_default();
    let masks = status.lines().filter_map(|line| {
        let mask = line.strip_prefix("SigCgt:").or(line.strip_prefix("SigBlk:"))?.trim();
        u128::from_str_radix(mask, 16).ok()
    });
    masks.fold(0, |all, mask| all | mask) & 1 << (Signal::SIGTERM as u32 - 1) != 0
}
