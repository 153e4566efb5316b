//! `pivotdown conflicts`

use crate::init::systemd::conflicts;
use std::process::ExitCode;

/// Disable or re-enable the other systemd units that fill /run/initramfs
///
/// They are disabled by drop-ins in /run, and only while pivotdown.service is active.
#[derive(clap::Args)]
#[command(after_help = "Example, as pivotdown.service runs it:\n  pivotdown conflicts --disable")]
#[group(required = true, multiple = false)]
pub struct Arguments {
    /// Empty their commands, if pivotdown.service will restore
    #[arg(long)]
    disable: bool,

    /// Give them their commands back
    #[arg(long)]
    enable: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    if arguments.disable {
        conflicts::disable()?.iter().try_for_each(super::output::line)?;
    } else {
        conflicts::enable()?;
    }
    Ok(ExitCode::SUCCESS)
}
