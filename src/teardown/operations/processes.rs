//! Ends a process that holds storage, or that no longer serves any.

use super::{Outcome, wait_until};
use crate::storage::probe::processes::Status;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::time::Duration;

/// The init has given it its time already.
const GRACE: Duration = Duration::from_secs(1);

/// Returns only when it is gone: the executor keeps the clock.
pub fn end(pid: i32, is_patient: bool) -> Outcome {
    let send = |signal| kill(Pid::from_raw(pid), signal).is_ok();
    let is_gone = || Status::read(pid).is_none();
    send(Signal::SIGTERM);
    send(Signal::SIGCONT);
    if !wait_until(if is_patient { Duration::MAX } else { GRACE }, is_gone) {
        send(Signal::SIGKILL);
        wait_until(Duration::MAX, is_gone);
    }
    Ok(())
}
