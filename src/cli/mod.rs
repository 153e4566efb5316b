//! The commands: one file each, for arguments and printing.

mod arm;
mod check;
mod collect;
mod conflicts;
mod deadline;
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

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::process::ExitCode;

const TERMS: &str = "\
The stage is /run/initramfs/shutdown (systemd's \"exitrd\"). Once the init has pivoted
there, it unmounts the old root and takes the storage apart. The engine is an optional
replacement for systemd-shutdown: it kills the last processes, and pivots.";

/// These commands are run by units and by the init. The others are for people.
const INTERNAL_COMMANDS: [&str; 8] =
    ["restore", "arm", "guard", "collect", "conflicts", "deadline", "handover", "engine"];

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
    Conflicts(conflicts::Arguments),
    Deadline(deadline::Arguments),
    Handover(handover::Arguments),
    /// Kill all processes, release storage and pivot: what an init executes last, as PID 1
    #[command(override_usage = "pivotdown engine halt|poweroff|reboot|kexec|exit [--timeout=TIME]")]
    #[command(after_help = "Example, as busybox init runs it:\n  pivotdown engine reboot")]
    Engine,
}

pub fn command() -> clap::Command {
    // clap has no headings for subcommands, so the two lists are written into the template.
    let command = Cli::command();
    let list = |is_internal: bool| -> String {
        let commands = command.get_subcommands();
        let chosen =
            commands.filter(|it| INTERNAL_COMMANDS.contains(&it.get_name()) == is_internal);
        let about =
            |it: &clap::Command| it.get_about().map(ToString::to_string).unwrap_or_default();
        chosen.map(|it| format!("  {:10} {}\n", it.get_name(), about(it))).collect()
    };
    let template = format!(
        "{{about}}\n\n{TERMS}\n\n{{usage-heading}} {{usage}}\n\nCommands:\n{}\n\
         Commands that units and inits run:\n{}\nOptions:\n{{options}}{{after-help}}",
        list(false),
        list(true)
    );
    command.help_template(template)
}

pub fn run(arguments: Vec<OsString>) -> ExitCode {
    // It outlives its caller's standard error, and logs to the kernel as the engine does.
    if arguments.get(1).is_none_or(|command| command != "deadline") {
        output::start_logging();
    }
    dispatch(arguments).unwrap_or_else(|error| {
        if is_closed_pipe(&error) {
            return ExitCode::SUCCESS;
        }
        output::start_logging();
        log::error!("{error:#}");
        ExitCode::FAILURE
    })
}

fn dispatch(arguments: Vec<OsString>) -> anyhow::Result<ExitCode> {
    if arguments.first().is_some_and(|name| Path::new(name).ends_with("shutdown")) {
        return shutdown::run(&arguments[1..]);
    }
    if arguments.get(1).is_some_and(|word| word == "shutdown") {
        return shutdown::run(&arguments[2..]);
    }
    let command =
        match command().try_get_matches_from(arguments).and_then(|it| Cli::from_arg_matches(&it)) {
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
        Command::Shutdown(arguments) => shutdown::run_parsed(arguments),
        Command::Restore(arguments) => restore::run(arguments),
        Command::Arm(arguments) => arm::run(arguments),
        Command::Guard(arguments) => guard::run(arguments),
        Command::Collect(arguments) => collect::run(arguments),
        Command::Conflicts(arguments) => conflicts::run(arguments),
        Command::Deadline(arguments) => deadline::run(arguments),
        Command::Handover(arguments) => handover::run(arguments),
        Command::Engine => {
            anyhow::bail!("the engine runs only as PID 1")
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
