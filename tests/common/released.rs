//! The earlier releases, built from git history, for the tests of an upgrade.

// Each test program uses a part of this module.
#![allow(dead_code)]

use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

/// Both call themselves 0.1.0.
pub const FIRST: &str = "44071305a4acfaf2cd16cce92f4796e853314d42";
pub const LATEST: &str = "be041e1a3cb09f94a520a1e6e79b2371ccd1e727";

/// What a release's own `scripts/package` makes with no option.
pub struct Release {
    directory: PathBuf,
}

/// `None`, with the test reported as skipped, in a shallow clone or an unpacked crate.
pub fn at(commit: &str) -> Option<Release> {
    let git = || {
        let mut git = Command::new("git");
        git.current_dir(env!("CARGO_MANIFEST_DIR"));
        git
    };
    if !git().args(["cat-file", "-e", commit]).output().is_ok_and(|it| it.status.success()) {
        // Not `skip::report`, which can be told to fail: no tool that one installs makes up for this.
        crate::skip::say(&format!("commit {} in the git history", &commit[..7]));
        return None;
    }
    // The releases share one target directory, so that their dependencies are compiled once.
    let releases = Path::new(env!("CARGO_TARGET_TMPDIR")).join("releases");
    let (target, directory) = (releases.join("target"), releases.join(&commit[..7]));
    fs::create_dir_all(&directory).unwrap();
    let lock = File::create(releases.join("lock")).unwrap();
    let _lock = Flock::lock(lock, FlockArg::LockExclusive).unwrap();
    let release = Release { directory };
    if !release.executable().exists() {
        let in_source = |program: &Path| {
            let mut command = Command::new(program);
            command.current_dir(&release.directory).env_remove("CARGOFLAGS");
            command
        };
        let archive = releases.join("source.tar");
        run(git().args(["archive", commit, "--output"]).arg(&archive));
        // With new times, or cargo would take the other release's build for this one's.
        run(in_source(Path::new("tar")).arg("-xmf").arg(&archive));
        let mut package = in_source(&release.directory.join("scripts/package"));
        run(package.args(["deb", "rpm"]).env("CARGO_TARGET_DIR", &target));
        fs::rename(target.join("release/pivotdown"), release.executable()).unwrap();
    }
    Some(release)
}

pub fn all() -> impl Iterator<Item = Release> {
    [FIRST, LATEST].into_iter().filter_map(at)
}

impl Release {
    pub fn executable(&self) -> PathBuf {
        self.directory.join("pivotdown")
    }

    /// Its `deb` or its `rpm`.
    pub fn package(&self, format: &str) -> Vec<u8> {
        let mut files = fs::read_dir(self.directory.join("dist")).unwrap().map(Result::unwrap);
        let package = files.find(|file| file.path().extension().is_some_and(|it| it == format));
        fs::read(package.expect(format).path()).unwrap()
    }
}

fn run(command: &mut Command) {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}
