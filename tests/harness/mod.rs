//! Guests in QEMU, for the tests, the demo and the benchmarks. docs/contributing/testing.md is the manual.

// Three programs share this module, and each uses a part of it.
#![allow(dead_code, unused_imports)]

mod board;
mod build_root;
mod cache;
mod ending;
mod guest;
mod machine;
mod manual;
mod monitor;
mod serial;
mod served_disk;
mod setup;

pub use board::Board;
pub use build_root::build_in;
pub use cache::{cached, in_chroot, in_tree_of, lock_entry, recipe};
pub use ending::{Action, Ending};
pub use guest::{Guest, Output, To};
pub use machine::accelerator;
pub use manual::shown;
pub use served_disk::{Bus, ServedDisk};
pub use setup::{Root, Setup, System, small_release};

use std::path::PathBuf;
use std::process::Command;

/// The executable under test.
pub fn executable() -> PathBuf {
    std::env::var_os("PIVOTDOWN_BIN")
        .map(PathBuf::from)
        .or(option_env!("CARGO_BIN_EXE_pivotdown").map(PathBuf::from))
        .expect("PIVOTDOWN_BIN must name the executable")
}

/// What `scripts/package FORMAT OPTION...` makes of the executable under test.
pub fn package(format: &str, options: &[&str]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/package"));
    script.arg(format).args(options).env("DPKG_DEB_COMPRESSOR_LEVEL", "0");
    script.arg("--executable").arg(executable()).arg("--out").arg(directory.path());
    std::fs::read(output_of(&mut script)).unwrap()
}

/// `text` as one word of a shell command.
pub fn quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Runs a command on the host and returns what it printed.
pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| {
        panic!("{command:?}: {error}; scripts/test installs what guests need")
    });
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim_end().to_owned()
}
