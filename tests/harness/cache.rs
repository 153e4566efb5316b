//! What is built once and kept outside the checkout: images, disks and saved states.

use super::{System, output_of};
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;

const RECIPES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/harness/recipes");

/// The folder that `recipes/build NAME` makes.
pub fn recipe(name: &str) -> PathBuf {
    static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
    if let Some(folder) = BUILT.lock().unwrap().get(name) {
        return folder.clone();
    }
    let mut build = Command::new(Path::new(RECIPES).join("build"));
    let folder = PathBuf::from(output_of(build.arg(name).stderr(Stdio::inherit())));
    BUILT.lock().unwrap().insert(name.to_owned(), folder.clone());
    folder
}

/// Runs `script` at native speed in a throw-away copy of a guest's files, with `folder` on /host.
/// It is for building images: the kernel is the host's.
pub fn in_chroot(system: System, folder: &Path, script: &str) -> String {
    in_tree_of(system.recipe(), folder, script)
}

/// [`in_chroot`] for any recipe that makes a `tree/`.
pub fn in_tree_of(name: &str, folder: &Path, script: &str) -> String {
    let tree = recipe(name).join("tree");
    output_of(Command::new(Path::new(RECIPES).join("chroot")).arg(tree).arg(folder).arg(script))
}

/// A folder that `build` fills, once for each `key`, however many processes ask for it.
pub(super) fn cached(name: &str, key: impl Hash, build: impl FnOnce(&Path)) -> PathBuf {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    let folder = home().join(format!("{name}-{:016x}", hasher.finish()));
    fs::create_dir_all(home()).unwrap();
    let lock = File::create(folder.with_extension("lock")).unwrap();
    lock.lock().unwrap();
    if !folder.join("done").exists() {
        if folder.exists() {
            fs::remove_dir_all(&folder).unwrap();
        }
        fs::create_dir(&folder).unwrap();
        build(&folder);
        File::create(folder.join("done")).unwrap();
    }
    folder
}

fn home() -> PathBuf {
    let caches = std::env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty());
    caches
        .map_or_else(|| std::env::home_dir().unwrap().join(".cache"), PathBuf::from)
        .join("pivotdown")
}
