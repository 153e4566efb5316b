//! Standard output and standard error of the commands.

use crate::shutdown_root::Decision;
use crate::text::escape;
use log::{Level, LevelFilter, Metadata, Record};
use std::io::{self, Write};
use std::process::ExitCode;

pub const WRONG_USAGE: u8 = 2;

/// Prints one escaped line on standard output.
pub fn line(text: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", escape(text.as_ref().as_bytes()))
}

pub fn no_pivot(decision: &Decision) -> String {
    let reason = decision.why_not().map(|reason| format!(", because {reason}"));
    format!("no pivot is wanted{}", reason.unwrap_or_default())
}

/// Prints the help that was asked for, or what is wrong with the arguments, which clap would echo raw.
pub fn usage(outcome: clap::Error) -> anyhow::Result<ExitCode> {
    if !outcome.use_stderr() {
        outcome.print()?;
        return Ok(ExitCode::SUCCESS);
    }
    for line in outcome.to_string().lines() {
        let _ = writeln!(io::stderr(), "{}", escape(line.as_bytes()));
    }
    Ok(ExitCode::from(WRONG_USAGE))
}

/// Sends the `log` macros to standard error.
pub fn start_logging() {
    if log::set_logger(&StandardError).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

struct StandardError;

impl log::Log for StandardError {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let label = if record.level() == Level::Warn { "warning: " } else { "" };
        let message = escape(record.args().to_string().as_bytes());
        let _ = writeln!(io::stderr(), "pivotdown: {label}{message}");
    }

    fn flush(&self) {}
}
