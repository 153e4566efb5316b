//! What runs as PID 1 at the end of a shutdown.
//!
//! The *engine* replaces systemd-shutdown: it kills the remaining processes, releases what it can,
//! and pivots. The *stage* is `/shutdown` in the root that was pivoted into (systemd's "exitrd"): it
//! releases the old root and the rest. Both are the one sequence in `sequence.rs`.

mod ending;
mod host;
mod invocation;
mod kept_keys;
mod kernel_log;
mod kill;
mod last_sync;
mod linux;
mod live_update;
mod logger;
mod minimum_uptime;
mod notify;
mod pivot;
mod power;
mod prepare;
mod run;
mod sequence;
mod shell;
mod supervisor;
mod terminal;
#[cfg(test)]
mod tests;
mod watchdog;
mod wipe_keys;
mod wipe_ram;

pub use prepare::IN_MEMORY;

use crate::action::Action;
use crate::budget::{Budget, record};
use crate::fs::paths::{OLD_ROOT, SHUTDOWN_ROOT};
use crate::gate::{self, Gate};
use crate::options::Options;
use crate::storage::Snapshot;
use crate::{hooks, init};
use invocation::{Invocation, Role};
use linux::Linux;
use nix::unistd::getpid;
use sequence::Entry;
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

/// Shuts the machine down, if this call is the engine's or the stage's. Returns `None` for an
/// ordinary call from the command line.
pub fn run_if_invoked(arguments: &[OsString]) -> Option<ExitCode> {
    let is_pid_1 = getpid().as_raw() == 1;
    let is_machines_init = is_pid_1 && !prepare::is_in_container();
    if is_machines_init {
        // PID 1 must not die, so the crash handler comes first. It reboots until the verb has been
        // parsed.
        prepare::signals_and_crash_handler(Action::Reboot);
    }
    let role = invocation::role(arguments, is_machines_init)?;
    let invocation = Invocation::parse(role, arguments);
    let is_child_of_init = || init::ALL.iter().any(|init| init.has_started_engine_as_child());
    let is_allowed = is_pid_1 || (invocation.is_under_init && is_child_of_init());
    if !is_allowed {
        eprintln!("pivotdown: {role} runs only as PID 1: the init executes it at shutdown");
        return Some(ExitCode::FAILURE);
    }
    let is_in_container = if is_pid_1 { !is_machines_init } else { prepare::is_in_container() };
    if is_in_container {
        return Some(shut_down_container(&invocation));
    }
    shut_down(&invocation, None)
}

/// Sets up signals and logging for a process that may come to call [`shut_down_beside_init`].
pub fn prepare_beside_init() {
    prepare::signals();
    logger::start(false);
    logger::use_kernel_log();
    logger::set_debug(false);
}

pub fn shut_down_beside_init(action: Action, budget: Budget) -> ! {
    shut_down(&Invocation::beside_init(action), Some(budget))
}

/// `own_budget` is that of a watcher that has become the engine. It is in RAM already.
fn shut_down(invocation: &Invocation, own_budget: Option<Budget>) -> ! {
    logger::start(invocation.is_verbose);
    let action = invocation.action();
    prepare::signals_and_crash_handler(action);
    prepare::api_mounts();
    logger::use_kernel_log();
    let budget = own_budget.or_else(record::current).unwrap_or(Budget::UNLIMITED);
    let is_executed_engine = invocation.role == Role::Engine && own_budget.is_none();
    if is_executed_engine && live_update::is_left_to_systemd(action, budget) {
        let Err(error) = live_update::execute_systemd_shutdown(invocation);
        log::error!("cannot run systemd-shutdown: {error:#}");
        prepare::signals_and_crash_handler(action);
    }
    prepare::leave_init_domain(invocation);
    if is_executed_engine {
        prepare::run_from_memory(&invocation.arguments);
    }
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    prepare::for_teardown();
    let entry = match invocation.role {
        Role::Stage => Entry::Stage,
        Role::Engine if own_budget.is_some_and(Budget::is_emergency) => Entry::Emergency,
        Role::Engine if invocation.is_under_init => Entry::BesideInit,
        Role::Engine => Entry::Engine,
    };
    let system_root = Path::new(if entry == Entry::Stage { OLD_ROOT } else { "/" });
    let has_minimum_uptime = invocation.is_from_systemd() && budget.length().is_none();
    let host = Linux::new(invocation, minimum_uptime::find(system_root, has_minimum_uptime));
    match sequence::shut_down(&host, entry, budget) {}
}

/// In a container the storage belongs to the host, so only processes and hooks are dealt with.
fn shut_down_container(invocation: &Invocation) -> ExitCode {
    prepare::signals();
    logger::start(invocation.is_verbose);
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    // The host goes on writing the storage out.
    if let (Role::Engine, Some(synced)) = (invocation.role, gate::after([])) {
        let options = Options::load(Path::new(SHUTDOWN_ROOT));
        let gate = Gate::new(&options, invocation.grace);
        kill::kill_all(&Snapshot::default(), synced, gate, Duration::MAX, &|| {});
        hooks::run_system_shutdown(invocation.verb(), &options, Duration::MAX, &|| {});
    }
    power::finish_container(invocation)
}
