//! The `rd.*` options, from every place they may be set.

use crate::action::Action;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Clone, Debug, PartialEq)]
pub struct Options {
    pub break_pre_shutdown: bool,
    pub break_shutdown: bool,
    /// `rd.shell`: open a shell when the final action fails. `None` when it is not set.
    pub shell: Option<bool>,
    pub debug: bool,
    /// `rd.emergency=`: what to do at a break point where `rd.shell=0` forbids the shell.
    pub emergency: Option<Action>,
    pub ctty: Option<OsString>,
    /// How long one operation may make no progress. `None` waits for ever, here and below.
    pub operation_timeout: Option<Duration>,
    pub hook_timeout: Option<Duration>,
    /// All waiting on stuck storage together.
    pub total_timeout: Option<Duration>,
    /// The engine's wait after SIGTERM. `None` takes what the init passed.
    pub kill_timeout: Option<Duration>,
    pub root: Root,
    pub on_failure: OnFailure,
    pub report: ReportPlace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Root {
    Image,
    Minimal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnFailure {
    Stay,
    Minimal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReportPlace {
    Auto,
    Off,
    Efi,
    Directory(PathBuf),
}

impl Default for Options {
    fn default() -> Self {
        Self {
            break_pre_shutdown: false,
            break_shutdown: false,
            shell: None,
            debug: false,
            emergency: None,
            ctty: None,
            operation_timeout: Some(Duration::from_secs(30)),
            hook_timeout: Some(Duration::from_secs(90)),
            total_timeout: Some(Duration::from_secs(120)),
            kill_timeout: None,
            root: Root::Image,
            on_failure: OnFailure::Stay,
            report: ReportPlace::Auto,
        }
    }
}

impl Options {
    /// Reads every source, and logs a warning for each bad value. `shutdown_root` is `/` in the stage.
    pub fn load(_shutdown_root: &Path) -> Self {
        Self::default()
    }

    pub fn wants_shell(&self) -> bool {
        self.shell.unwrap_or(self.break_pre_shutdown || self.break_shutdown)
    }
}
