//! Starts the process that keeps a shutdown's deadline: `pivotdown deadline`.

use super::handover::own_command;
use crate::action::Action;
use crate::budget::Deadline;
use crate::fs::cgroup;
use crate::fs::paths::{EMERGENCY_FIFO, SHUTDOWN_ROOT};
use crate::options::Options;
use crate::shutdown_root::is_in_container;
use crate::sys::child::start_clean;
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

/// For a shutdown that is about to be requested. Returns whether it is an emergency: the machine
/// is then going down, and the init is not to be asked.
pub fn start(length: Duration, action: Action) -> Result<bool> {
    ensure_possible()?;
    let deadline = Deadline::from_now(length);
    // Without a reader, a nonblocking open(2) of a FIFO fails.
    let listener = File::options().write(true).custom_flags(libc::O_NONBLOCK).open(EMERGENCY_FIFO);
    deadline.record()?;
    match listener {
        Ok(mut fifo) if deadline.is_emergency() => {
            fifo.write_all(format!("{action}\n").as_bytes()).context("cannot ask the listener")
        }
        _ => spawn(length, Some(action)),
    }
    .inspect_err(|_| {
        // An earlier one belongs to another request.
        if Deadline::current() == Some(deadline) {
            Deadline::withdraw();
        }
    })?;
    Ok(deadline.is_emergency())
}

/// For `restore`, which under systemd runs at the start of every shutdown, however it was requested.
pub fn start_if_configured() -> Result<()> {
    let length = configured().filter(|_| Deadline::current().is_none());
    length.map_or(Ok(()), |length| spawn(length, None))
}

fn spawn(length: Duration, action: Option<Action>) -> Result<()> {
    let mut command = own_command(&["deadline", &format!("{}ms", length.as_millis())]);
    // With the `@`, it outlives systemd-shutdown's SIGKILL, and so bounds that program too.
    command.arg0("@pivotdown").args(action.map(Action::verb)).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    start_clean(&mut command);
    let child = command.spawn().context("cannot start the process that keeps the deadline")?;
    // Here, since our unit may end before the child has got that far.
    cgroup::move_out(child.id());
    Ok(())
}
