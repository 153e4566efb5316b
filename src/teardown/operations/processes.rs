//! Signals a process that holds storage, or that no longer serves any.
//!
//! Each returns only when it is gone: the executor keeps the clock.

use super::{Outcome, wait_until};
use crate::fs::sysfs::text_attribute;
use crate::storage::Manner;
use crate::storage::probe::processes::Status;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::time::Duration;

pub fn terminate(pid: i32, manner: Manner) -> Outcome {
    let send = |signal| kill(Pid::from_raw(pid), signal).is_ok();
    // After the unmount libfuse removes its signal handlers, and only then calls the daemon's
    // `destroy`, which writes its cache out. SIGSTOP keeps the handlers from changing while we look.
    if manner != Manner::FuseDaemon || (send(Signal::SIGSTOP) && handles_sigterm(pid)) {
        send(Signal::SIGTERM);
    }
    send(Signal::SIGCONT);
    wait_for_exit(pid)
}

pub fn kill_and_wait(pid: i32) -> Outcome {
    if kill(Pid::from_raw(pid), Signal::SIGKILL).is_ok() { wait_for_exit(pid) } else { Ok(()) }
}

fn wait_for_exit(pid: i32) -> Outcome {
    wait_until(Duration::MAX, || Status::read(pid).is_none());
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
