//! Whether the next shutdown will do what this machine needs.

mod facts;
mod findings;
mod image_options;
mod remedies;

use serde::Serialize;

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

#[cfg(test)]
mod tests;
