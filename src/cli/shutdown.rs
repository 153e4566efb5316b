//! `shutdown`, with the meanings of BSD and System 5 or with those of Linux.

mod arguments;
mod foreign;
#[cfg(test)]
mod tests;
mod words;

pub use arguments::Arguments;
pub(super) use arguments::parse_deadline;

use super::output;
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::options::{CONFIGURATION, Dialect, Options};
use crate::schedule::{self, Clock, Flags, Moment, Pending, ScheduledShutdown, how_soon};
use anyhow::{Result, ensure};
use arguments::Request;
use clap::{CommandFactory, Parser};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

/// `arguments` are those after the command's name.
pub fn run(arguments: &[OsString]) -> Result<ExitCode> {
    parse(arguments).map_or_else(output::usage, run_parsed)
}

fn parse(arguments: &[OsString]) -> Result<Arguments, clap::Error> {
    let words = words::options_first(&Arguments::command(), arguments);
    Arguments::try_parse_from([vec!["shutdown".into()], words].concat())
}

/// A file that cannot be read or understood never stops a shutdown. It is pointed out if it may have
/// been meant to set the dialect: the other sources are `check`'s to judge, and may be root's alone.
fn configured_dialect() -> Dialect {
    let (options, warnings) = Options::load_with_warnings(SHUTDOWN_ROOT.as_ref());
    (warnings.iter().map(ToString::to_string))
        .filter(|text| text.starts_with(CONFIGURATION) || text.contains("dialect"))
        .for_each(|text| log::warn!("{text}"));
    options.dialect
}

pub fn run_parsed(arguments: Arguments) -> Result<ExitCode> {
    let dialect = arguments.dialect.unwrap_or_else(configured_dialect);
    let request = match arguments.request(Timestamp::now(), &TimeZone::system(), dialect) {
        Ok(request) => request,
        Err(error) => {
            log::error!("{error:#}");
            return Ok(ExitCode::from(output::WRONG_USAGE));
        }
    };
    match request {
        Request::Show => show()?,
        Request::Cancel { message, no_wall } => {
            schedule::cancel(&message, !no_wall)?.iter().try_for_each(output::line)?;
        }
        Request::Schedule { kind, when, message, flags, dry_run } => {
            arguments.foreign.warnings().for_each(|warning| log::warn!("{warning}"));
            let shutdown = ScheduledShutdown {
                kind,
                deadline: Moment::new(when, Clock::Boot.read()),
                message,
            };
            if dry_run {
                print_dry_run(&shutdown, flags)?
            } else {
                schedule::wait_and_request(&shutdown, flags, dialect)?
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn show() -> Result<()> {
    let pending: Vec<_> = Pending::alive().collect();
    let of_logind = schedule::logind::scheduled();
    ensure!(!pending.is_empty() || of_logind.is_some(), "no shutdown is pending");
    if let Some(shutdown) = of_logind {
        output::line(format!("{shutdown}, which logind waits for"))?;
        print_message(&shutdown)?;
    }
    for pending in pending {
        output::line(pending.to_string())?;
        print_message(&pending.shutdown)?;
    }
    Ok(())
}

fn print_dry_run(shutdown: &ScheduledShutdown, flags: Flags) -> io::Result<()> {
    let left = shutdown.seconds_left();
    output::line(if flags.only_warn {
        format!("only warnings of a {shutdown}")
    } else {
        shutdown.to_string()
    })?;
    let configured = || Options::load_with_warnings(SHUTDOWN_ROOT.as_ref()).0.deadline;
    if let Some(length) = flags.deadline.or_else(configured).filter(|_| !flags.only_warn) {
        output::line(format!("deadline: {} s after that", length.as_secs_f64()))?;
        for text in crate::check::cut_short_by(length) {
            output::line(format!("deadline: {text}"))?;
        }
    }
    print_message(shutdown)?;
    schedule::warnings(left).filter(|_| !flags.no_wall).try_for_each(|left| {
        let time = shutdown.deadline.local_time_before(left);
        output::line(format!("warning at {time}: {}", how_soon(left)))
    })
}

fn print_message(shutdown: &ScheduledShutdown) -> io::Result<()> {
    shutdown.message.lines().try_for_each(|line| output::line(format!("message: {line}")))
}
