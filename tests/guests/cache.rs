//! `scripts/prune-cache`, always on a cache in a scratch directory.

use crate::harness::{Guest, output_of};
use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};
use tempfile::TempDir;

struct Cache(TempDir);

impl Cache {
    fn path(&self) -> PathBuf {
        self.0.path().join("pivotdown")
    }

    fn add(&self, name: &str, days_unused: u64, needs: &str) {
        let entry = self.path().join(name);
        fs::create_dir_all(&entry).unwrap();
        fs::write(entry.join("needs"), needs).unwrap();
        let used = SystemTime::now() - Duration::from_secs(days_unused * 24 * 3600);
        for file in [entry.join("done"), entry.with_extension("lock"), entry.with_extension("log")]
        {
            File::create(file).unwrap().set_modified(used).unwrap();
        }
    }

    fn prune(&self, arguments: &[&str]) -> Command {
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/prune-cache"));
        script.args(arguments).env("XDG_CACHE_HOME", self.0.path());
        script
    }

    fn names(&self) -> Vec<String> {
        let mut names = Vec::from_iter(entries_of(&self.path()).iter().map(|it| name_of(it)));
        names.sort();
        names
    }
}

fn entries_of(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn name_of(path: &Path) -> String {
    path.file_name().unwrap().to_str().unwrap().to_owned()
}

#[test]
fn what_is_unused_goes_unless_another_entry_needs_it() {
    let cache = Cache(TempDir::new().unwrap());
    cache.add("base", 90, "");
    cache.add("middle", 90, "base\n");
    cache.add("recent", 13, "middle\n");
    cache.add("stale", 15, "base\n");
    cache.add("unfinished", 15, "");
    fs::remove_file(cache.path().join("unfinished/done")).unwrap();
    fs::create_dir(cache.path().join("foreign")).unwrap();

    let before = cache.names();
    let listed = output_of(&mut cache.prune(&["--dry-run"]));
    assert_eq!(listed, "would remove stale\nwould remove unfinished");
    for wrong in [&["--days"][..], &["--days", "-1"], &["--all"]] {
        assert_eq!(cache.prune(wrong).output().unwrap().status.code(), Some(2), "{wrong:?}");
    }
    let user = Flock::lock(File::open(cache.path()).unwrap(), FlockArg::LockShared).unwrap();
    let refusal = cache.prune(&["--days", "0"]).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("is in use"), "{refusal:?}");
    assert_eq!(cache.names(), before);
    drop(user);

    assert_eq!(output_of(&mut cache.prune(&[])), "removed stale\nremoved unfinished");
    assert_eq!(cache.names().len(), before.len() - 6);
    output_of(&mut cache.prune(&["--days", "0"]));
    assert_eq!(cache.names(), ["foreign"]);
}

#[test]
fn a_saved_state_is_stamped_and_locked_and_keeps_all_that_it_is_built_on() {
    let setup = Guest::small().on_stack();
    setup.saved_state();
    let started = SystemTime::now();
    let state = setup.saved_state();
    assert!(fs::metadata(state.join("done")).unwrap().modified().unwrap() >= started);
    let home = state.parent().unwrap();
    assert!(Flock::lock(File::open(home).unwrap(), FlockArg::LockExclusiveNonblock).is_err());

    // A copy of the real cache's bookkeeping, in which only that state is recent.
    let cache = Cache(TempDir::new().unwrap());
    for entry in entries_of(home) {
        if let Ok(needs) = fs::read_to_string(entry.join("needs")) {
            cache.add(&name_of(&entry), if entry == state { 0 } else { 90 }, &needs);
        }
    }
    output_of(&mut cache.prune(&[]));
    let names = cache.names();
    let entries = names.iter().filter(|name| name.ends_with(".lock"));
    let kinds: Vec<_> = entries.map(|name| name.rsplit_once('-').unwrap().0).collect();
    assert_eq!(
        kinds,
        ["booted", "debian-13", "keyring", "prepared", "small-13", "system-13", "tools-13"]
    );
}
