//! Tests on a host that lacks what they need.
//!
//! libtest cannot ignore a test at run time, and counts one that returns early as passed. So such a
//! test says on standard error that it was skipped, or fails if `PIVOTDOWN_NO_SKIP` is set.

// Each test program uses a part of this module.
#![allow(dead_code, unused_macros)]

use std::io::Write;
use std::{env, io, thread};

/// Skips the rest of the test unless all these programs, named with spaces between them, are on PATH.
macro_rules! needs {
    ($programs:expr) => {
        if let Some(missing) = crate::skip::missing($programs) {
            return crate::skip::report(&missing);
        }
    };
}

pub fn missing(programs: &str) -> Option<String> {
    let path = env::var_os("PATH").unwrap_or_default();
    let is_missing = |name: &&str| !env::split_paths(&path).any(|it| it.join(name).is_file());
    let missing: Vec<_> = programs.split(' ').filter(is_missing).collect();
    (!missing.is_empty()).then(|| missing.join(", "))
}

/// Says that the running test is skipped for lack of `need`.
pub fn report(need: &str) {
    let may_skip = env::var_os("PIVOTDOWN_NO_SKIP").is_none_or(|value| value.is_empty());
    assert!(may_skip, "{}, and PIVOTDOWN_NO_SKIP is set", reason(need));
    say(need);
}

/// The same, whatever `PIVOTDOWN_NO_SKIP` is.
pub fn say(need: &str) {
    // libtest captures `eprintln!`, and shows nothing of a test that passes.
    io::stderr().write_all(format!("skipped: {}\n", reason(need)).as_bytes()).unwrap();
}

fn reason(need: &str) -> String {
    format!("{} needs {need}", thread::current().name().unwrap_or("a test"))
}
