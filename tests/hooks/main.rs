//! `modules` and `pack`, on trees and images that the tests make.

#[macro_use]
#[path = "../common/skip.rs"]
mod skip;

mod listing;
mod pack;

use std::process::Command;
use tempfile::TempDir;

/// A scratch directory in which scripts run, with the executable as `pivotdown`.
struct Scene(TempDir);

impl Scene {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// The status, and standard output followed by standard error.
    fn try_run(&self, script: &str) -> (i32, String) {
        let prelude = r#"umask 022; pivotdown() { "$0" "$@"; }"#;
        let mut shell = Command::new("sh");
        shell.args(["-ec", &format!("{prelude}\n{script}"), env!("CARGO_BIN_EXE_pivotdown")]);
        let output = shell.current_dir(self.0.path()).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.code().unwrap(), text)
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        let (status, text) = self.try_run(script);
        assert_eq!(status, 0, "{script}: {text}");
        text
    }

    #[track_caller]
    fn assert_fails(&self, script: &str, expected: i32, cause: &str) {
        let (status, text) = self.try_run(script);
        assert!(status == expected && text.contains(cause), "{script}: status {status}: {text}");
    }
}
