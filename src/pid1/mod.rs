//! The engine, the stage, and what they share.

mod console;
mod engine;
mod invocation;
mod keeper;
mod kill;
mod notify;
mod pivot;
mod power;
mod prepare;
mod shell;
mod stage;
mod summary;
mod watchdog;

use crate::storage::probe::processes::Status;
use invocation::{Invocation, Role};
use keeper::{Ending, Keeper};
use nix::unistd::getpid;
use std::ffi::OsString;
use std::process::ExitCode;

/// Takes the machine down, if this call is the engine's or the stage's. `None` leaves it to the
/// commands.
pub fn take_over(arguments: &[OsString]) -> Option<ExitCode> {
    let is_pid_1 = getpid().as_raw() == 1;
    let is_machines_init = is_pid_1 && !prepare::is_in_container();
    let role = invocation::role(arguments, is_machines_init)?;
    let invocation = Invocation::parse(role, arguments);
    let is_allowed = is_pid_1 || (invocation.is_under_init && is_in_runit_stage_3());
    if !is_allowed {
        eprintln!("pivotdown: {role} runs only as PID 1, which the init hands to it at shutdown");
        return Some(ExitCode::FAILURE);
    }
    let is_in_container = if is_pid_1 { !is_machines_init } else { prepare::is_in_container() };
    Some(if is_in_container { leave_container(&invocation) } else { shut_down(&invocation) })
}

fn shut_down(invocation: &Invocation) -> ! {
    let action = invocation.action();
    prepare::own_process(action);
    prepare::api_mounts();
    if invocation.role == Role::Engine {
        prepare::run_from_memory(&invocation.arguments);
    }
    console::start(invocation.is_verbose);
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    prepare::kernel();
    let mut keeper = Keeper::new(action);
    let mut has_pivoted = invocation.role == Role::Stage;
    if !has_pivoted && keeper.supervise(|link| engine::run(invocation, link)) == Ending::Pivot {
        match pivot::enter() {
            Ok(()) => {
                let error = pivot::execute(action, &invocation.options);
                log::error!("cannot run {}: {error}; going on without it", pivot::PROGRAM);
                prepare::own_process(action);
                has_pivoted = true;
            }
            Err(error) => {
                log::error!("cannot pivot: {error:#}");
                keeper.supervise(engine::finish_without_pivot);
            }
        }
    }
    if has_pivoted {
        keeper.supervise(stage::run);
    }
    power::finish(&mut keeper, invocation)
}

/// Storage is the host's here, so only processes and hooks are ours to deal with.
fn leave_container(invocation: &Invocation) -> ExitCode {
    prepare::signals();
    console::start_without_kernel(invocation.is_verbose);
    invocation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    if invocation.role == Role::Engine {
        engine::run_in_container(invocation);
    }
    power::finish_container(invocation)
}

/// runit's PID 1 cannot be replaced, so there the engine runs as its descendant.
fn is_in_runit_stage_3() -> bool {
    let is_stage_3 = |pid: &i32| {
        let command = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        command.split(|&byte| byte == 0).any(|word| word == b"/etc/runit/3")
    };
    Status::read(1).is_some_and(|init| init.name == "runit")
        && kill::ancestors().iter().any(is_stage_3)
}
