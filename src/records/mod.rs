//! Carries the report of a shutdown over to the next boot, and keeps the last few.

use crate::options::Options;
use crate::report::Report;
use std::path::Path;

/// How far this boot has come on its way down. It tells the next boot why a report is missing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    Running,
    /// `restore` found that no pivot is wanted.
    Unwanted,
    Restored,
    RestoreFailed(String),
}

/// Notes where the report is to go. Forks, so the caller must have no other thread.
pub fn note(_shutdown_root: &Path, _progress: Progress) {}

/// Leaves `report` for the next boot, after the teardown. Calls `pulse` at least once a second.
pub fn keep(_report: &Report, _options: &Options, _pulse: &mut dyn FnMut()) {}
