//! A kexec over which systemd keeps its units' descriptor stores, through /dev/liveupdate.
//!
//! Only systemd-shutdown knows how, and it does so last of all. So that kexec is left to it: the
//! restore builds no shutdown root, and the engine executes the real systemd-shutdown.

use super::invocation::Invocation;
use crate::action::Action;
use crate::budget::Budget;
use crate::fs::file_id;
use crate::fs::paths::{LIVE_UPDATE_DEVICE, OWN_EXECUTABLE, SHUTDOWN_ROOT};
use crate::init::systemd;
use crate::options::Options;
use crate::report;
use crate::shutdown_root::stage_file;
use crate::sys::process;
use anyhow::{Context, Result, ensure};
use std::convert::Infallible;
use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

pub const STORES_ARE_LOST: &str =
    "systemd's descriptor stores are lost: only systemd-shutdown can keep them over a kexec";

/// systemd 261 and later set the variable for every kexec. Without the device it can keep nothing.
/// A restore that has built a root for this shutdown has found nothing to keep, or that the wipe is on.
pub fn is_under_way(action: Action) -> bool {
    action == Action::Kexec
        && env::var_os("SYSTEMD_LUO_SERIALIZE_FD").is_some()
        && Path::new(LIVE_UPDATE_DEVICE).exists()
        && !report::has_restored()
}

/// Clearing RAM outranks the stores, and so does a deadline.
pub fn is_left_to_systemd(action: Action, budget: Budget) -> bool {
    let wipes = || Options::load_from_ram(Path::new(SHUTDOWN_ROOT)).wipe;
    is_under_way(action) && budget.length().is_none() && !wipes()
}

/// Call it before any inherited descriptor is closed.
pub fn execute_systemd_shutdown(invocation: &Invocation) -> Result<Infallible> {
    let (program, arguments) = invocation.arguments.split_first().context("it has no name")?;
    systemd::undo_hand_over()?;
    ensure!(file_id(program) != file_id(OWN_EXECUTABLE), "pivotdown is installed in its place");
    stage_file::remove(Path::new(SHUTDOWN_ROOT))?;
    log::info!("leaving this kexec to systemd-shutdown, which keeps the descriptor stores");
    process::reset_signals();
    Err(Command::new(program).args(arguments).exec().into())
}
