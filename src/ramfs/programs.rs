//! Copies programs into the shutdown root, with all that they need to start there.

use crate::hooks::import::Importer;
use crate::hooks::tree::Tree;
use anyhow::Result;
use std::path::Path;

/// Gives `root` a `/bin/sh` and a few tools from the host, unless it has a shell.
pub fn add_shell(root: &Path) -> Result<()> {
    Importer::new(Tree::host(), Tree::at(root)).add_shell()
}

/// Writes our own executable to `root/name`, so that it starts there whatever libc `root` holds.
pub fn add_self(root: &Path, name: &str) -> Result<()> {
    Importer::new(Tree::host(), Tree::at(root)).add_self(&Path::new("/").join(name))
}
