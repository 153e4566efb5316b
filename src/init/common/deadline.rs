//! Starts the process that keeps a shutdown's deadline: `pivotdown deadline`.

use super::handover::own_command;
use crate::action::Action;
use crate::budget::{Budget, record};
use crate::fs::paths::{EMERGENCY_FIFO, SHUTDOWN_ROOT, WATCHER_LOCK};
use crate::fs::{cgroup, run_file};
use crate::options::Options;
use crate::shutdown_root::is_in_container;
use crate::sys::child::start_clean;
use crate::sys::clock::since_boot;
use crate::sys::{isolate, process};
use anyhow::{Context, Result, ensure};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

pub fn ensure_possible() -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "a deadline takes root");
    ensure!(!is_in_container(), "there is no deadline in a container");
    Ok(())
}

/// `rd.shutdown.deadline`, if it is set and this process could keep it.
pub fn configured() -> Option<Duration> {
    let (options, _) = Options::load_with_warnings(SHUTDOWN_ROOT.as_ref());
    options.deadline.filter(|_| ensure_possible().is_ok())
}

/// Whether this shutdown has a deadline, and so ends in the engine.
pub fn is_set() -> bool {
    record::current().is_some() || configured().is_some()
}

/// Not so in udev's seccomp filter, or in a service that is confined.
pub fn may_reboot() -> bool {
    isolate::call(Duration::from_secs(5), &|| {}, process::may_reboot) == Ok(true)
}

/// For a shutdown that is about to be requested. Returns whether it is an emergency: the machine
/// is then going down, and the init is not to be asked.
pub fn start(length: Duration, action: Action) -> Result<bool> {
    ensure_possible()?;
    let budget = Budget::new(since_boot(), length);
    // An emergency takes its time with it, and needs no file.
    record::write(budget)
        .or_else(|error| if budget.is_emergency() { Ok(()) } else { Err(error) })?;
    // Without a reader, a nonblocking open(2) of a FIFO fails.
    let listener = File::options().write(true).custom_flags(libc::O_NONBLOCK).open(EMERGENCY_FIFO);
    let started = match listener {
        Ok(mut fifo) if budget.is_emergency() => {
            let request = format!("{action} {}\n", length.as_millis());
            fifo.write_all(request.as_bytes()).context("cannot ask the listener")
        }
        _ if may_reboot() => spawn(length, Some(action)),
        _ => {
            log::warn!("this process may not call reboot(2), so the init is asked as usual");
            return Ok(false);
        }
    };
    // An earlier one belongs to another request.
    if started.is_err() && record::current() == Some(budget) {
        record::withdraw();
    }
    started.map(|()| budget.is_emergency())
}

/// For `restore`, which under systemd runs at the start of every shutdown, however it was requested.
pub fn start_if_unwatched() -> Result<()> {
    let is_watched = || matches!(run_file::try_lock(WATCHER_LOCK), Ok(None));
    let length = record::current().and_then(Budget::length).or_else(configured);
    length.filter(|_| !is_watched()).map_or(Ok(()), |length| spawn(length, None))
}

fn spawn(length: Duration, action: Option<Action>) -> Result<()> {
    let mut command = own_command(&["deadline", &format!("{}ms", length.as_millis())]);
    // With the `@`, it outlives an init's final SIGKILL.
    command.arg0("@pivotdown").args(action.map(Action::verb)).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    start_clean(&mut command);
    let child = command.spawn().context("cannot start the process that keeps the deadline")?;
    // Here, since our unit may end before the child has got that far.
    cgroup::move_out(child.id());
    Ok(())
}
