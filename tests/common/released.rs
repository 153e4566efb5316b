//! The first release, built from git history, for the tests of an upgrade.

// Each test program uses a part of this module.
#![allow(dead_code)]

use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

const COMMIT: &str = "44071305a4acfaf2cd16cce92f4796e853314d42";

pub struct Release {
    source: PathBuf,
}

/// `None`, with the test reported as skipped, in a shallow clone or an unpacked crate.
pub fn first() -> Option<&'static Release> {
    static FIRST: LazyLock<Option<Release>> = LazyLock::new(build);
    if FIRST.is_none() {
        // Not `skip::report`, which can be told to fail: no tool that one installs makes up for this.
        crate::skip::say(&format!("commit {} in the git history", &COMMIT[..7]));
    }
    FIRST.as_ref()
}

fn build() -> Option<Release> {
    let git = || {
        let mut git = Command::new("git");
        git.current_dir(env!("CARGO_MANIFEST_DIR"));
        git
    };
    git().args(["cat-file", "-e", COMMIT]).output().ok().filter(|it| it.status.success())?;
    let directory =
        Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("release-{}", &COMMIT[..7]));
    let release = Release { source: directory.join("source") };
    fs::create_dir_all(&release.source).unwrap();
    let lock = File::create(directory.join("lock")).unwrap();
    let _lock = Flock::lock(lock, FlockArg::LockExclusive).unwrap();
    // The files get the commit's time, so cargo builds them only once.
    let archive = directory.join("source.tar");
    run(git().args(["archive", COMMIT, "--output"]).arg(&archive));
    run(release.command("tar").arg("-xf").arg(&archive));
    run(release.command(env!("CARGO")).args(["build", "--locked"]));
    Some(release)
}

impl Release {
    pub fn executable(&self) -> PathBuf {
        self.source.join("target/debug/pivotdown")
    }

    /// Its `deb` or its `rpm`, as its own script makes it.
    pub fn package(&self, format: &str) -> Vec<u8> {
        let directory = tempfile::tempdir().unwrap();
        let mut script = self.command(self.source.join("scripts/package"));
        script.args([format, "--executable"]).arg(self.executable());
        script.arg("--out").arg(directory.path()).env("DPKG_DEB_COMPRESSOR_LEVEL", "0");
        fs::read(run(&mut script).trim_end()).unwrap()
    }

    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.source).env("CARGO_TARGET_DIR", self.source.join("target"));
        command
    }
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
