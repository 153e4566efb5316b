//! shutdown(8): waits for a time, warns those who are logged in, and then asks the init.

mod background;
mod callers;
mod countdown;
pub mod logind;
mod moment;
mod nologin;
mod pending;
mod time;
mod wait;
mod wall;

pub use callers::whose_meaning_changes;
pub use countdown::warnings;
pub use moment::{Clock, Moment, how_soon};
pub use pending::Pending;
pub use time::When;
pub use wait::{Flags, wait_and_request};

use crate::init::ShutdownKind;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::fmt;
use wall::Wall;

/// In bytes, once escaped.
pub const MAX_MESSAGE_BYTES: usize = 16 * 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ScheduledShutdown {
    #[serde(rename = "change")]
    pub kind: ShutdownKind,
    pub deadline: Moment,
    /// Escaped, but for the ends of its lines. It may be empty.
    pub message: String,
}

impl ScheduledShutdown {
    pub fn seconds_left(&self) -> u64 {
        self.deadline.seconds_left(self.deadline.clock.read())
    }

    fn warning(&self, seconds_left: u64) -> String {
        let mut text =
            format!("The system will {} {}", self.kind.as_verb(), how_soon(seconds_left));
        if seconds_left > 0 {
            text += &format!(", at {}", self.deadline.local_time_before(0));
        }
        with_message(text + ".", &self.message)
    }

    fn cancellation(&self, message: &str) -> String {
        let time = self.deadline.local_time_before(0);
        with_message(format!("The {} at {time} is cancelled.", self.kind), message)
    }
}

impl fmt::Display for ScheduledShutdown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = self.deadline.local_time_before(0);
        write!(f, "{} at {time} ({})", self.kind, how_soon(self.seconds_left()))
    }
}

fn with_message(text: String, message: &str) -> String {
    if message.is_empty() { text } else { format!("{text}\n{message}") }
}

/// Cancels what is pending and cleans up after a waiting process that was killed. Returns a
/// sentence for each thing done.
pub fn cancel(message: &str, uses_wall: bool) -> Result<Vec<String>> {
    let (mut done, mut wall) = (Vec::new(), Wall::default());
    let (ours, theirs): (Vec<_>, Vec<_>) =
        Pending::all().into_iter().partition(Pending::may_cancel);
    let theirs = theirs.into_iter().find(|pending| pending.process().is_some());
    // One of another user's is tried only to say why it stays.
    let to_cancel = if ours.is_empty() { theirs.as_slice() } else { &ours };
    for pending in to_cancel {
        let remark = if pending.process().is_none() { ", whose process was gone" } else { "" };
        pending.cancel()?;
        done.push(format!("cancelled the {}{remark}", pending.shutdown));
        if uses_wall {
            wall.send(&pending.shutdown.cancellation(message));
        }
    }
    if let Some(shutdown) = logind::scheduled() {
        logind::cancel().with_context(|| format!("cannot cancel logind's {shutdown}"))?;
        done.push(format!("cancelled logind's {shutdown}"));
    }
    if theirs.is_none() && nologin::remove().context("cannot remove the nologin file")? {
        done.push("logins are allowed again".into());
    }
    ensure!(!done.is_empty(), "no shutdown is pending");
    wall.wait_briefly();
    wall.take_fault().inspect(|fault| log::warn!("{fault}"));
    Ok(done)
}
