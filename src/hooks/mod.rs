//! Finds hooks and runs them: our own modules, and those of dracut, finalrd and systemd.
//!
//! On the host, `catalog` finds the modules and `copy` puts them into a shutdown root. In that root,
//! `stage` finds them again, with the hooks of other tools. `runner` runs them all.

mod catalog;
mod condition;
pub mod copy;
mod dracut;
pub mod finalrd;
pub mod listing;
pub mod manifest;
mod output;
pub mod packed;
mod runner;
mod shipped;
mod stage;
mod systemd;
mod writing;

pub use catalog::PACKAGED_MODULES;
pub use condition::{Condition, Moment};
pub use shipped::SHIPPED;
pub use stage::{Hook, before_shell, find, prepare, run, run_in_turn};
pub use systemd::run_system_shutdown;

use serde::Serialize;
use std::fmt;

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
    /// A fault that someone should fix.
    Refused(String),
}

impl From<anyhow::Error> for Obstacle {
    fn from(error: anyhow::Error) -> Self {
        Self::Refused(format!("{error:#}"))
    }
}

/// `None` for a hook that has an obstacle, which is logged under its name.
fn runnable<T>(name: &str, verdict: Result<T, Obstacle>) -> Option<T> {
    match &verdict {
        Err(Obstacle::Refused(reason)) => log::warn!("hook {name} is refused: {reason}"),
        Err(Obstacle::Skipped(reason)) => log::debug!("hook {name} is skipped: {reason}"),
        Ok(_) => {}
    }
    verdict.ok()
}
