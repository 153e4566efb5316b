//! `pivotdown uninstall`

use crate::install::{self, Parts};
use std::path::PathBuf;
use std::process::ExitCode;

/// Undo `install`, and give the others their job back from the very next shutdown
///
/// Prints each change. /etc/pivotdown.conf, your own modules and the reports stay.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  pivotdown uninstall\n  pivotdown uninstall --engine")]
pub struct Arguments {
    /// Take away only the engine
    #[arg(long)]
    engine: bool,

    /// Give back only /sbin/shutdown
    #[arg(long)]
    shutdown_command: bool,

    /// Uninstall from this tree, and leave the running system alone
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(Arguments { engine, shutdown_command, root }: Arguments) -> anyhow::Result<ExitCode> {
    super::install::tell("not installed: nothing changed", |account| {
        install::uninstall(root.as_deref(), Parts { engine, shutdown_command }, account)
    })
}
