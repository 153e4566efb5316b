//! Finds hooks and runs them: our own modules, and those of dracut, finalrd and systemd.
//!
//! On the host, `catalog` finds the modules and `carry` copies them into a root. In that root,
//! `stage` finds them again, with the hooks of others. `runner` runs them all.

pub mod carry;
mod catalog;
mod condition;
mod dracut;
pub mod finalrd;
pub mod import;
pub mod listing;
pub mod manifest;
pub mod pack;
mod runner;
mod shipped;
mod stage;
mod systemd;
mod transcript;
pub mod tree;

pub use shipped::SHIPPED;
pub use stage::{Hook, before_shell, find, prepare, run};
pub use systemd::run_system_shutdown;

use serde::Serialize;
use std::fmt;

/// All that we add to a root, but for the stage, is in this folder of it.
pub const PRIVATE: &str = "/pivotdown";

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
const SHELL: &str = "/bin/sh";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Phase {
    /// systemd's, before the pivot.
    SystemShutdown,
    PreShutdown,
    Shutdown,
    Last,
    /// Before each debug shell.
    Shell,
}

impl Phase {
    pub fn name(self) -> &'static str {
        match self {
            Self::SystemShutdown => "system-shutdown",
            Self::PreShutdown => "pre-shutdown",
            Self::Shutdown => "shutdown",
            Self::Last => "last",
            Self::Shell => "shell",
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Why a hook does not run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case", tag = "state", content = "reason")]
pub enum Obstacle {
    /// As it should be: the hook is masked or replaced, or has nothing to do here.
    Skipped(String),
    /// A fault that someone should mend.
    Refused(String),
}

impl From<anyhow::Error> for Obstacle {
    fn from(error: anyhow::Error) -> Self {
        Self::Refused(format!("{error:#}"))
    }
}

/// What may run. A refusal is logged, by name.
fn admit<T>(name: &str, verdict: Result<T, Obstacle>) -> Option<T> {
    match &verdict {
        Err(Obstacle::Refused(reason)) => log::warn!("hook {name} is refused: {reason}"),
        Err(Obstacle::Skipped(reason)) => log::debug!("hook {name} is skipped: {reason}"),
        Ok(_) => {}
    }
    verdict.ok()
}

#[cfg(test)]
mod fixture;
