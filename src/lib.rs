//! The last program a Linux machine runs. `docs/contributing/architecture.md` is the map of this crate.

#![cfg_attr(not(test), warn(unused_crate_dependencies))]

mod action;
mod budget;
mod check;
mod cli;
mod deadline;
mod fs;
mod gate;
mod hooks;
mod image;
mod init;
mod install;
mod options;
mod pack;
mod pid1;
mod preview;
mod programs;
mod report;
mod schedule;
mod shutdown_root;
mod storage;
#[allow(unsafe_code)]
mod sys;
mod teardown;
mod text;
mod tolerate;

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

/// Runs as the engine, the stage or a command, as the program's name, arguments and PID select.
///
/// As PID 1 this shuts the machine down, and returns only in a container.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    pid1::run_if_invoked(&arguments).unwrap_or_else(|| cli::run(arguments))
}
