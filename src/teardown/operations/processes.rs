//! Ends a process that holds storage, or that no longer serves any.

use super::{Outcome, wait_until};
use crate::storage::probe::{processes::Status, text_attribute};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::time::Duration;

/// The init has given it its time already.
const GRACE: Duration = Duration::from_secs(1);
/// For a server to end by itself, where SIGTERM would end it on the spot.
const LAST_FLUSH: Duration = Duration::from_secs(5);

/// Returns only when it is gone: the executor keeps the clock.
pub fn end(pid: i32, is_patient: bool) -> Outcome {
    let send = |signal| kill(Pid::from_raw(pid), signal).is_ok();
    let is_gone = || Status::read(pid).is_none();
    // libfuse drops its handlers once it is unmounted, and only then lets the daemon write out.
    // While the daemon is stopped, the answer cannot change.
    if is_patient && send(Signal::SIGSTOP) && !handles_sigterm(pid) {
        send(Signal::SIGCONT);
        if wait_until(LAST_FLUSH, is_gone) {
            return Ok(());
        }
    }
    send(Signal::SIGTERM);
    send(Signal::SIGCONT);
    if !wait_until(if is_patient { Duration::MAX } else { GRACE }, is_gone) {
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
