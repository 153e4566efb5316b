//! Whether the next shutdown will do what this machine needs.

mod facts;
mod findings;
mod image_options;
mod remedies;
mod time;

use crate::init::{self, Init};
use crate::options::Options;
use crate::preview::hooks::Hooks;
use crate::shutdown_root::Request;
use serde::Serialize;
use std::time::Duration;

#[derive(Debug, Serialize)]
pub struct Outlook {
    /// No finding is a failure.
    pub ok: bool,
    pub pivot_wanted: bool,
    pub will_pivot: bool,
    pub findings: Vec<Finding>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub level: Level,
    pub topic: &'static str,
    pub text: String,
    /// The command that fixes it.
    pub remedy: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    Warning,
    Failure,
}

pub fn run() -> Outlook {
    findings::evaluate(&facts::Facts::gather())
}

/// What a deadline of `length` may cut short on this machine, one sentence each.
pub fn cut_short_by(length: Duration) -> Vec<String> {
    let request = Request::default();
    let (options, _) = Options::load_with_warnings(request.root());
    let limits = init::running().ok().and_then(Init::stop_limits);
    time::cut_short(length, limits.as_ref(), &Hooks::list(&request, &options, None), &options)
}

#[cfg(test)]
mod tests;
