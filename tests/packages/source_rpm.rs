//! The source rpm, built as a distribution's build system would.

use crate::{VERSION, output_of, script};
use std::process::Command;

#[test]
#[ignore = "slow"]
fn it_builds_a_dynamic_executable_with_no_network() {
    let directory = tempfile::tempdir().unwrap();
    let here = directory.path();
    let source = output_of(script("package").args(["srpm", "--out"]).arg(here));
    // Optimising would take far longer. tests/guests/packager.rs runs `make check`.
    let settings = "[profile.dev.package.\"*\"]\nopt-level = 0\n";
    std::fs::write(here.join("config.toml"), settings).unwrap();
    let mut rpmbuild = Command::new("rpmbuild");
    // With a home of its own, cargo has no crate but the vendored ones.
    rpmbuild.env("CARGO_HOME", here).env("CARGO", env!("CARGO")).env_remove("CARGO_TARGET_DIR");
    for (name, value) in [
        ("_topdir", here.join("top").display().to_string()),
        ("_dbpath", here.join("db").display().to_string()),
        ("make_variables", "LINKAGE=dynamic PROFILE=dev".into()),
        ("_binary_payload", "w0.ufdio".into()),
    ] {
        rpmbuild.args(["--define", &format!("{name} {value}")]);
    }
    output_of(rpmbuild.args(["--rebuild", "--nodeps", "--nocheck", source.trim_end()]));

    let query = "rpm --dbpath \"$PWD/db\" --query --info --list --requires --package top/RPMS/*/*";
    let said = output_of(Command::new("sh").args(["-c", query]).current_dir(here));
    for part in [VERSION, "/usr/bin/pivotdown\n", "/NOTICES\n", "/pivotdown.8", "libc.so.6"] {
        assert!(said.contains(part), "no {part} in {said}");
    }
}
