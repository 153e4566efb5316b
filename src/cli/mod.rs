//! The commands: one file each, for arguments and printing.

mod arm;
mod check;
mod collect;
mod guard;
mod handover;
mod install;
mod last;
mod modules;
mod output;
mod pack;
mod page;
mod plan;
mod restore;
mod shutdown;
mod uninstall;

use clap::{CommandFactory, Parser, Subcommand};
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::ExitCode;

/// Shuts a Linux machine down with every mount and device released.
#[derive(Parser)]
#[command(name = "pivotdown", version)]
#[command(after_help = "Examples:\n  pivotdown install\n  pivotdown check\n  pivotdown help plan")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

// Each command's help is the doc comment of its arguments.
#[derive(Subcommand)]
enum Command {
    Install(install::Arguments),
    Uninstall(uninstall::Arguments),
    Check(check::Arguments),
    Plan(plan::Arguments),
    Last(last::Arguments),
    Modules(modules::Arguments),
    Pack(pack::Arguments),
    Shutdown(shutdown::Arguments),
    Restore(restore::Arguments),
    Arm(arm::Arguments),
    Guard(guard::Arguments),
    Collect(collect::Arguments),
    Handover(handover::Arguments),
    /// End all processes, release storage and pivot: what an init executes last, as PID 1
    #[command(override_usage = "pivotdown engine halt|poweroff|reboot|kexec|exit [--timeout=TIME]")]
    #[command(after_help = "Example, as busybox init runs it:\n  pivotdown engine reboot")]
    Engine,
}

pub fn command() -> clap::Command {
    Cli::command()
}

pub fn run(arguments: Vec<OsString>) -> ExitCode {
    output::start_logging();
    dispatch(arguments).unwrap_or_else(|error| {
        if is_closed_pipe(&error) {
            return ExitCode::SUCCESS;
        }
        log::error!("{error:#}");
        ExitCode::FAILURE
    })
}

fn dispatch(arguments: Vec<OsString>) -> anyhow::Result<ExitCode> {
    if let [name, rest @ ..] = &arguments[..]
        && Path::new(name).ends_with("shutdown")
    {
        return shutdown::run(rest);
    }
    let command = match Cli::try_parse_from(arguments) {
        Ok(cli) => cli.command,
        Err(outcome) => return output::usage(outcome),
    };
    match command {
        Command::Install(arguments) => install::run(arguments),
        Command::Uninstall(arguments) => uninstall::run(arguments),
        Command::Check(arguments) => check::run(arguments),
        Command::Plan(arguments) => plan::run(arguments),
        Command::Last(arguments) => last::run(arguments),
        Command::Modules(arguments) => modules::run(arguments),
        Command::Pack(arguments) => pack::run(arguments),
        Command::Shutdown(arguments) => shutdown::obey(arguments),
        Command::Restore(arguments) => restore::run(arguments),
        Command::Arm(arguments) => arm::run(arguments),
        Command::Guard(arguments) => guard::run(arguments),
        Command::Collect(arguments) => collect::run(arguments),
        Command::Handover(arguments) => handover::run(arguments),
        Command::Engine => {
            anyhow::bail!("the engine runs only as PID 1")
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
