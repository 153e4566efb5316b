//! `pivotdown uninstall`

use crate::install::{self, Parts};
use std::path::PathBuf;
use std::process::ExitCode;

/// Undo `install`: the units that it disabled act again from the very next shutdown
///
/// Prints each change. /etc/pivotdown.conf, your own modules and the reports stay.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pivotdown uninstall\n  pivotdown uninstall --engine")]
pub struct Arguments {
    /// Remove only the engine
    #[arg(long)]
    engine: bool,

    /// Put back only the original /sbin/shutdown
    #[arg(long)]
    shutdown_command: bool,

    /// Stop no unit: for a package's scripts, where policy-rc.d forbids it
    #[arg(long)]
    no_stop: bool,

    /// Uninstall from this tree, and leave the running system alone
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let Arguments { engine, shutdown_command, no_stop, root } = arguments;
    let parts = Parts { engine, shutdown_command, dialect: None };
    super::install::run_and_print("not installed: nothing changed", |account| {
        install::uninstall(root.as_deref(), parts, !no_stop, account)
    })
}
