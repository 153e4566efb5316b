//! `pivotdown deadline`

use super::handover::parse_verb;
use super::shutdown::parse_deadline;
use crate::action::Action;
use crate::deadline;
use std::process::ExitCode;
use std::time::Duration;

/// Keep the deadline of a shutdown while its services stop
///
/// `restore` and `shutdown` start this. When the services' time is up it kills them, and has the
/// engine release the storage.
#[derive(clap::Args)]
#[command(after_help = "Example, as a unit runs it:\n  pivotdown deadline --listen")]
pub struct Arguments {
    /// The deadline
    #[arg(value_name = "TIME", value_parser = parse_deadline, required_unless_present = "listen")]
    length: Option<Duration>,

    /// The action, if the caller has recorded the deadline and asks the init itself
    #[arg(value_name = "VERB", value_parser = parse_verb)]
    action: Option<Action>,

    /// Stay in RAM, and carry out an emergency shutdown for a caller that cannot, such as udev
    #[arg(long, conflicts_with = "length")]
    listen: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    match arguments.length {
        Some(length) => deadline::watch(length, arguments.action)?,
        None => deadline::listen()?,
    }
    Ok(ExitCode::SUCCESS)
}
