//! A directory that only we can enter, and that is removed when it is dropped.

use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};

pub struct TemporaryDirectory(PathBuf);

impl TemporaryDirectory {
    pub fn new() -> Result<Self> {
        Self::inside(&std::env::temp_dir())
    }

    /// For copies of files that may be secret, which should not reach a disk.
    pub fn in_memory() -> Result<Self> {
        Self::inside(Path::new("/dev/shm")).or_else(|_| Self::new())
    }

    fn inside(parent: &Path) -> Result<Self> {
        let created = nix::unistd::mkdtemp(&parent.join("pivotdown-XXXXXX"));
        Ok(Self(created.with_context(|| format!("cannot make a directory in {}", show(parent)))?))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for TemporaryDirectory {
    fn drop(&mut self) {
        std::fs::remove_dir_all(&self.0).tolerate("remove a temporary directory");
    }
}
