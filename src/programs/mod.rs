//! Copies programs into a root so that they start there, whatever libc that root holds.
//!
//! A copy keeps its own dynamic loader and libraries in a private directory, and its ELF headers are
//! patched to look there. So it needs no wrapper and no `LD_LIBRARY_PATH`, which the root's own
//! programs would inherit.

mod copier;
pub mod elf;
mod libraries;
mod script;
#[cfg(test)]
mod tests;

pub use copier::Copier;
pub use script::check_format;

use crate::fs::Tree;
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

/// All that we add to a root, but for the stage, is in this directory of it.
pub const PRIVATE: &str = "/pivotdown";
pub const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
pub const SHELL: &str = "/bin/sh";

/// A symlink to the private libraries. It is so short because two paths below it must fit where the
/// loader's path was, which can be as little as 15 bytes.
pub const LIBRARY_LINK: &str = "/.pd";

/// The executable that `name` is, or that a search of the usual directories finds.
pub fn find_program(tree: &Tree, name: &Path) -> Option<PathBuf> {
    PATH.split(':')
        .map(|directory| Path::new(directory).join(name))
        .find(|path| tree.is_executable(path))
}

/// Where the copy of the host's `path` is in a root.
pub fn private_copy_of(path: &Path) -> PathBuf {
    Tree::at(Path::new(PRIVATE).join("host")).join(path)
}

pub fn add_library_link(root: &Tree) -> io::Result<()> {
    symlink(format!("{}/lib", &PRIVATE[1..]), root.prepare_new_file(LIBRARY_LINK)?)
}
