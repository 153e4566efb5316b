//! `shutdown`, the BSD and System 5 command.

mod arguments;
#[cfg(test)]
mod tests;

pub use arguments::Arguments;

use super::output;
use crate::schedule::{self, Clock, Deadline, Manner, Order, Pending, how_soon};
use anyhow::{Result, ensure};
use arguments::Request;
use clap::Parser;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use std::ffi::OsString;
use std::io;
use std::process::ExitCode;

/// `arguments` are those after the command's name.
pub fn run(arguments: &[OsString]) -> Result<ExitCode> {
    parse(arguments).map_or_else(output::usage, obey)
}

fn parse(arguments: &[OsString]) -> Result<Arguments, clap::Error> {
    Arguments::try_parse_from([&["shutdown".into()], arguments].concat())
}

pub fn obey(arguments: Arguments) -> Result<ExitCode> {
    let request = match arguments.request(Timestamp::now(), &TimeZone::system()) {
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
        Request::Schedule { change, when, message, manner, dry_run } => {
            if message.starts_with('-') {
                log::warn!("options come before the time: what follows it is only the message");
            }
            let order =
                Order { change, deadline: Deadline::new(when, Clock::Boot.read()), message };
            if dry_run { rehearse(&order, manner)? } else { schedule::carry_out(&order, manner)? }
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn show() -> Result<()> {
    let pending: Vec<_> = Pending::living().collect();
    ensure!(!pending.is_empty(), "no shutdown is pending");
    for pending in pending {
        output::line(pending.to_string())?;
        print_message(&pending.order)?;
    }
    Ok(())
}

fn rehearse(order: &Order, manner: Manner) -> io::Result<()> {
    let left = order.seconds_left();
    output::line(if manner.only_warn {
        format!("only warnings of a {order}")
    } else {
        order.to_string()
    })?;
    print_message(order)?;
    schedule::warnings(left).filter(|_| !manner.no_wall).try_for_each(|left| {
        let time = order.deadline.local_time_before(left);
        output::line(format!("warning at {time}: {}", how_soon(left)))
    })
}

fn print_message(order: &Order) -> io::Result<()> {
    order.message.lines().try_for_each(|line| output::line(format!("message: {line}")))
}
