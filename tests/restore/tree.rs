//! A directory's files as data, for comparing one unpacker's result with another's.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub type Tree = BTreeMap<PathBuf, Node>;

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub mode: u32,
    pub owner: (u32, u32),
    /// Of regular files only: tools differ on the others.
    pub modified: Option<i64>,
    pub device: u64,
    /// Of a file's data or a symlink's target.
    pub digest: u64,
    /// The first, in name order, of a file's hard links.
    pub first_name: PathBuf,
}

pub fn digest(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

pub fn read(root: &Path) -> Tree {
    let mut tree = Tree::new();
    read_into(&mut tree, root, Path::new(""), &mut HashMap::new());
    tree
}

fn read_into(tree: &mut Tree, root: &Path, directory: &Path, inodes: &mut HashMap<u64, PathBuf>) {
    let listing = fs::read_dir(root.join(directory)).unwrap();
    let mut names: Vec<_> =
        listing.map(|entry| directory.join(entry.unwrap().file_name())).collect();
    names.sort();
    for name in names.into_iter().filter(|name| name != Path::new("shutdown")) {
        let path = root.join(&name);
        let status = fs::symlink_metadata(&path).unwrap();
        let bytes = match fs::read_link(&path) {
            Ok(target) => target.as_os_str().as_bytes().to_vec(),
            Err(_) if status.is_file() => fs::read(&path).unwrap(),
            Err(_) => Vec::new(),
        };
        let node = Node {
            mode: status.mode(),
            owner: (status.uid(), status.gid()),
            modified: status.is_file().then(|| status.mtime()),
            device: status.rdev(),
            digest: digest(&bytes),
            first_name: inodes.entry(status.ino()).or_insert(name.clone()).clone(),
        };
        tree.insert(name.clone(), node);
        if status.is_dir() {
            read_into(tree, root, &name, inodes);
        }
    }
}

/// Leaves out what `restore` adds to any image.
pub fn without_additions(mut tree: Tree) -> Tree {
    for name in [".pivotdown-files", "dev", "oldroot", "proc", "run", "sys", "tmp"] {
        tree.remove(Path::new(name));
    }
    // The hook modules that apply to this machine.
    tree.retain(|name, _| !name.starts_with("pivotdown") && !name.starts_with(".pd"));
    tree
}

#[track_caller]
pub fn assert_same(ours: &Tree, expected: &Tree, what: &str) {
    for name in ours.keys().chain(expected.keys()) {
        assert_eq!(ours.get(name), expected.get(name), "{what}: {name:?}");
    }
}

pub fn names(tree: &Tree) -> String {
    tree.keys().map(|name| name.to_string_lossy()).collect::<Vec<_>>().join(" ")
}
