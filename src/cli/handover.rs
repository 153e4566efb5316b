//! `pivotdown handover`

use crate::action::Action;
use crate::init::{self, openrc, systemd};
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

/// Make the running init execute the engine
///
/// `install --engine` has the init run this late in its shutdown. Under systemd it bind-mounts
/// pivotdown over systemd-shutdown; under other inits it does not return.
#[derive(clap::Args)]
#[command(after_help = "Example, as pivotdown-engine.service runs it:\n  pivotdown handover")]
pub struct Arguments {
    /// Unmount the engine from systemd-shutdown
    #[arg(long, group = "step")]
    undo: bool,

    /// Only run `restore`, with a timeout, and `guard` if it fails
    #[arg(long, group = "step")]
    restore: bool,

    /// Stop OpenRC's services first
    #[arg(long, group = "step", value_name = "VERB", value_parser = parse_verb)]
    stop_openrc: Option<Action>,

    /// Act as the wrapper of this halt, poweroff, reboot or openrc-shutdown
    #[arg(long, group = "step", value_name = "PATH")]
    instead_of: Option<PathBuf>,

    /// That command's arguments
    #[arg(last = true, requires = "instead_of")]
    arguments: Vec<OsString>,
}

pub(super) fn parse_verb(verb: &str) -> Result<Action, &'static str> {
    Action::from_verb(verb.as_bytes()).ok_or("it is halt, poweroff, reboot or kexec")
}

pub fn run(step: Arguments) -> anyhow::Result<ExitCode> {
    match step {
        Arguments { undo: true, .. } => systemd::undo_hand_over()?,
        Arguments { restore: true, .. } => init::restore_with_guard()?,
        Arguments { stop_openrc: Some(action), .. } => {
            anyhow::ensure!(
                init::running()? == &openrc::Openrc as &dyn init::Init,
                "PID 1 is not openrc-init"
            );
            openrc::stop_services_and_hand_over(action)?;
        }
        Arguments { instead_of: Some(command), arguments, .. } => {
            init::run_wrapper(&command, &arguments)?;
        }
        _ => init::running()?.hand_over()?,
    }
    Ok(ExitCode::SUCCESS)
}
