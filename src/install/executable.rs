//! Where in a tree the executable is, or is to be.

use super::disk::is_read_only;
use crate::fs::Tree;
use crate::fs::paths::OWN_EXECUTABLE;
use crate::init::package;
use crate::text::after;
use std::fs;
use std::os::unix::fs::MetadataExt;

pub const LOCAL: &str = "/usr/local/bin/pivotdown";
/// For a system whose /usr/local is read-only.
const OPT: &str = "/opt/pivotdown/bin/pivotdown";

/// An init runs it as root, late in the shutdown: so never from a home or a build directory.
pub const PATHS: [&str; 7] = [
    package::EXECUTABLE,
    LOCAL,
    "/usr/sbin/pivotdown",
    "/usr/local/sbin/pivotdown",
    "/bin/pivotdown",
    "/sbin/pivotdown",
    OPT,
];

pub fn choose(root: &Tree) -> &'static str {
    let in_place = PATHS.into_iter().find(|path| is_this_one(root, path));
    in_place.unwrap_or_else(|| if is_read_only(root, LOCAL) { OPT } else { LOCAL })
}

/// The executable that a file or link of ours runs.
pub fn named_in(content: &[u8]) -> Option<&'static str> {
    let named = PATHS.into_iter().filter(|path| after(content, path.as_bytes()).is_some());
    // Some of the paths end in another.
    named.max_by_key(|path| path.len())
}

/// Whether `path` is the running executable, or a copy of it.
pub fn is_this_one(root: &Tree, path: &str) -> bool {
    let (Ok(file), Ok(own)) = (root.symlink_metadata(path), fs::metadata(OWN_EXECUTABLE)) else {
        return false;
    };
    let is_copy =
        || file.len() == own.len() && root.read(path).ok() == fs::read(OWN_EXECUTABLE).ok();
    file.is_file() && file.mode() & libc::S_IXUSR != 0 && (is_running(root, path) || is_copy())
}

/// Whether `install` seems to have copied it there: not `make install`, and not whoever runs it now.
pub fn is_our_copy(root: &Tree, path: &str) -> bool {
    let is_from_make = root.exists("/usr/local/lib/pivotdown");
    path == OPT || (path == LOCAL && !is_from_make && !is_running(root, path))
}

fn is_running(root: &Tree, path: &str) -> bool {
    let id = |file: fs::Metadata| (file.dev(), file.ino());
    let own = fs::metadata(OWN_EXECUTABLE).ok().map(id);
    root.symlink_metadata(path).is_ok_and(|file| Some(id(file)) == own)
}
