//! What several tests need, and only the first of a run builds.

use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

/// A directory that `build` has filled. Call it from a `LazyLock`: without the runner, which gives
/// each test a process of its own, a run is one process.
pub fn once_a_run(name: &str, build: impl FnOnce(&Path)) -> PathBuf {
    let of_runner = std::env::var_os("PIVOTDOWN_SHARED").map(PathBuf::from);
    let parent = of_runner.as_deref().unwrap_or(Path::new(env!("CARGO_TARGET_TMPDIR")));
    let (directory, stamp) = (parent.join(name), parent.join(name).join("done"));
    let lock = File::create(directory.with_extension("lock")).unwrap();
    let _lock = Flock::lock(lock, FlockArg::LockExclusive).unwrap();
    if of_runner.is_none() || !stamp.exists() {
        let _ = fs::remove_dir_all(&directory);
        fs::create_dir(&directory).unwrap();
        build(&directory);
        File::create(stamp).unwrap();
    }
    directory
}
