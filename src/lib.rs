//! The last program a Linux machine runs. `docs/architecture.md` is the map of this crate.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod action;
mod cli;
mod hooks;
mod image;
mod inits;
mod inspect;
mod install;
mod options;
mod pid1;
mod ramfs;
mod records;
mod report;
mod schedule;
mod storage;
#[allow(unsafe_code)]
mod sys;
mod teardown;
mod text;

#[cfg(fuzzing)]
pub mod fuzz;

/// What `examples/manual.rs` makes the man pages and the completions from.
#[doc(hidden)]
pub mod manual {
    pub use crate::cli::command;
    pub use crate::options::DEFINITIONS;
}

use std::ffi::OsString;
use std::process::ExitCode;

/// Plays the role that the program's name, its arguments and its process id select.
///
/// As PID 1 this takes the machine down, and returns only in a container.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    pid1::take_over(&arguments).unwrap_or_else(|| cli::run(arguments))
}
