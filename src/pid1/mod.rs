//! What runs as PID 1 at the end of a shutdown.
//!
//! The *engine* replaces systemd-shutdown: it kills the remaining processes, releases what it can,
//! and pivots. The *stage* is `/shutdown` in the root that was pivoted into (systemd's "exitrd"): it
//! releases the old root and the rest.

mod channel;
mod cutoff;
mod engine;
pub mod invocation;
mod kept_keys;
mod kernel_log;
mod kill;
mod live_update;
pub mod logger;
mod minimum_uptime;
mod notify;
mod pivot;
mod power;
pub mod prepare;
mod report_builder;
mod shell;
mod stage;
mod supervisor;
mod terminal;
mod watchdog;
mod wipe_keys;
mod wipe_ram;

use crate::action::Action;
use crate::fs::paths::{OLD_ROOT, STAGE};
use crate::init;
use channel::NextAction;
use invocation::{Invocation, Role};
use nix::unistd::getpid;
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use supervisor::Supervisor;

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
    Some(if is_in_container { shut_down_container(&invocation) } else { shut_down(&invocation) })
}

pub fn shut_down(invocation: &Invocation) -> ! {
    logger::start(invocation.is_verbose);
    let action = invocation.action();
    prepare::signals_and_crash_handler(action);
    prepare::api_mounts();
    logger::use_kernel_log();
    let is_ordinary_engine = invocation.role == Role::Engine && !invocation.is_emergency;
    if is_ordinary_engine && live_update::is_under_way(action) {
        let Err(error) = live_update::execute_systemd_shutdown(invocation);
        log::error!("cannot run systemd-shutdown: {error:#}");
        prepare::signals_and_crash_handler(action);
    }
    prepare::leave_init_domain(invocation);
    if is_ordinary_engine {
        prepare::run_from_memory(&invocation.arguments);
    }
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    prepare::for_teardown();
    let mut has_pivoted = invocation.role == Role::Stage;
    let system_root = Path::new(if has_pivoted { OLD_ROOT } else { "/" });
    let minimum_uptime = minimum_uptime::find(system_root, invocation.is_from_systemd());
    let mut supervisor = Supervisor::new(action);
    if !has_pivoted
        && supervisor.supervise(|channel| engine::run(invocation, channel)) == NextAction::Pivot
    {
        match pivot::enter() {
            Ok(()) => {
                let error =
                    pivot::execute(action, &invocation.options, supervisor.watchdog.is_open());
                log::error!("cannot run {STAGE}: {error}; running the built-in stage");
                prepare::signals_and_crash_handler(action);
                has_pivoted = true;
            }
            Err(error) => {
                log::error!("cannot pivot: {error:#}");
                supervisor.supervise(|channel| engine::finish_without_pivot(invocation, channel));
            }
        }
    }
    if has_pivoted {
        supervisor.supervise(|channel| stage::run(invocation, channel));
    }
    power::finish(&mut supervisor, invocation, minimum_uptime)
}

/// In a container the storage belongs to the host, so only processes and hooks are dealt with.
fn shut_down_container(invocation: &Invocation) -> ExitCode {
    prepare::signals();
    logger::start(invocation.is_verbose);
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    if invocation.role == Role::Engine {
        engine::run_in_container(invocation);
    }
    power::finish_container(invocation)
}
