//! What is built once and kept outside the checkout: images, disks and saved states.

use super::{System, output_of};
use nix::fcntl::{Flock, FlockArg};
use std::collections::{BTreeMap, BTreeSet};
use std::env;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{LazyLock, Mutex};
use std::time::SystemTime;

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/harness/recipes");

/// The directory that `recipes/build NAME` makes.
pub fn recipe(name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    if let Some(directory) = BUILT.lock().unwrap().get(name) {
        return directory.clone();
    }
    let mut build = Command::new(Path::new(RECIPES).join("build"));
    build.env("XDG_CACHE_HOME", home().parent().unwrap());
    let directory = PathBuf::from(output_of(build.arg(name).stderr(Stdio::inherit())));
    BUILT.lock().unwrap().insert(name.to_owned(), directory.clone());
    directory
}

/// Runs `script` at native speed in a throw-away copy of a guest's files, with `directory` on /host.
/// It is for building images: the kernel is the host's.
pub fn in_chroot(system: System, directory: &Path, script: &str) -> String {
    in_tree_of(system.recipe(), directory, script)
}

/// [`in_chroot`] for any recipe that makes a `tree/`.
pub fn in_tree_of(name: &str, directory: &Path, script: &str) -> String {
    let tree = recipe(name).join("tree");
    output_of(Command::new(Path::new(RECIPES).join("chroot")).arg(tree).arg(directory).arg(script))
}

/// A directory that `build` fills, once for each `key`, however many processes ask for it.
/// The entries that hold the paths in `needs` are not pruned before it is.
pub fn cached(name: &str, key: impl Hash, needs: &[&Path], build: impl FnOnce(&Path)) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    let directory = home().join(format!("{name}-{:016x}", hasher.finish()));
    let _lock = lock_entry(&directory);
    if !directory.join("done").exists() {
        if directory.exists() {
            fs::remove_dir_all(&directory).unwrap();
        }
        fs::create_dir(&directory).unwrap();
        build(&directory);
    }
    // For scripts/prune-cache: what it is built on, and when it was last used.
    if !directory.join("needs").exists() {
        let entries = needs.iter().filter_map(|path| path.strip_prefix(home()).ok()?.iter().next());
        let lines: BTreeSet<_> = entries.map(|it| it.to_string_lossy() + "\n").collect();
        fs::write(directory.join("needs"), String::from_iter(lines)).unwrap();
    }
    File::create(directory.join("done")).unwrap().set_modified(SystemTime::now()).unwrap();
    directory
}

/// Waits until nobody else builds or changes this entry.
pub fn lock_entry(directory: &Path) -> Flock<File> {
    let file = File::create(directory.with_extension("lock")).unwrap();
    Flock::lock(file, FlockArg::LockExclusive).unwrap()
}

/// The cache's directory. From the first call on, a shared lock on it keeps scripts/prune-cache away.
fn home() -> &'static Path {
    static HOME: LazyLock<(PathBuf, Flock<File>)> = LazyLock::new(|| {
        let variable = |name| env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
        let caches = variable("XDG_CACHE_HOME").or(variable("HOME").map(|it| it.join(".cache")));
        let home = caches.expect("HOME or XDG_CACHE_HOME must be set").join("pivotdown");
        fs::create_dir_all(&home).unwrap();
        let lock = Flock::lock(File::open(&home).unwrap(), FlockArg::LockShared).unwrap();
        (home, lock)
    });
    &HOME.0
}
