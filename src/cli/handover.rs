//! `pivotdown handover`

use crate::action::Action;
use crate::inits::{self, Init, handover};
use crate::install::DISPLACED;
use crate::text::show;
use anyhow::Context;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

/// Make the running init turn into the engine: what `install --engine` has the init run
#[derive(clap::Args)]
#[command(hide = true)]
pub struct Arguments {
    /// Uncover systemd-shutdown again
    #[arg(long, group = "step")]
    undo: bool,

    /// Restore, with a time limit and the guard
    #[arg(long, group = "step")]
    restore: bool,

    /// Stop OpenRC's services first
    #[arg(long, group = "step", value_name = "VERB", value_parser = parse_verb)]
    stop_openrc: Option<Action>,

    /// Act for this halt, poweroff, reboot or openrc-shutdown
    #[arg(long, group = "step", value_name = "PATH")]
    instead_of: Option<PathBuf>,

    /// That command's arguments
    #[arg(last = true, requires = "instead_of")]
    arguments: Vec<OsString>,
}

fn parse_verb(verb: &str) -> Result<Action, &'static str> {
    Action::from_verb(verb.as_bytes()).ok_or("it is halt, poweroff, reboot or kexec")
}

pub fn run(step: Arguments) -> anyhow::Result<ExitCode> {
    match step {
        Arguments { undo: true, .. } => handover::uncover_systemd()?,
        Arguments { restore: true, .. } => handover::restore()?,
        Arguments { stop_openrc: Some(action), .. } => {
            anyhow::ensure!(inits::running()? == Init::Openrc, "PID 1 is not openrc-init");
            handover::stop_openrc(action)?;
        }
        Arguments { instead_of: Some(command), arguments, .. } => stand_in(&command, &arguments)?,
        _ => handover::finish(inits::running()?)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn stand_in(command: &Path, arguments: &[OsString]) -> anyhow::Result<()> {
    let init =
        inits::running().ok().filter(|&init| handover::must_begin(init) || init == Init::Dinit);
    if let (Some(init), Some(action)) = (init, plain_request(command, arguments)) {
        match handover::begin(init, action) {
            Ok(()) => return Ok(()),
            Err(error) => log::warn!("{error:#}"),
        }
    }
    let mut original = command.as_os_str().to_owned();
    original.push(DISPLACED);
    let program = match init {
        Some(Init::Dinit) => format!("/sbin/shutdown{DISPLACED}").into(),
        Some(Init::Busybox) if !Path::new(&original).exists() => "/proc/1/exe".into(),
        _ => original,
    };
    // Most of them choose what to do by the name.
    let error = Command::new(&program).arg0(command).args(arguments).exec();
    Err(error).with_context(|| format!("cannot pass this on to {}", show(program)))
}

/// What the command asks for, if that is an ordinary shutdown, now.
fn plain_request(command: &Path, arguments: &[OsString]) -> Option<Action> {
    let arguments: Option<Vec<_>> = arguments.iter().map(|argument| argument.to_str()).collect();
    match (command.file_name()?.as_bytes(), &arguments?[..]) {
        (b"openrc-shutdown", [option, "now" | "0" | "+0"]) => match *option {
            "-H" | "--halt" => Some(Action::Halt),
            "-p" | "--poweroff" => Some(Action::Poweroff),
            "-r" | "--reboot" => Some(Action::Reboot),
            "-K" | "--kexec" => Some(Action::Kexec),
            _ => None,
        },
        (name, []) => Action::from_verb(name),
        _ => None,
    }
}
