//! A tree in a temporary folder, for tests.

use super::import::write;
use super::tree::Tree;
use std::fs;
use std::ops::Deref;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

pub struct Fixture {
    tree: Tree,
    _folder: tempfile::TempDir,
}

impl Fixture {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { tree: Tree::at(folder.path()), _folder: folder }
    }

    /// Writes an executable file.
    pub fn put(&self, path: &str, content: &str) -> &Self {
        write(self, Path::new(path), content.as_bytes(), 0o755).unwrap();
        self
    }

    pub fn module(&self, folder: &str, manifest: &str) -> &Self {
        self.put(&format!("{folder}/manifest"), manifest)
            .put(&format!("{folder}/run"), "#!/bin/sh\n")
    }

    pub fn link(&self, path: &str, target: &str) -> &Self {
        symlink(target, self.vacate(path).unwrap()).unwrap();
        self
    }

    pub fn chmod(&self, path: &str, mode: u32) -> &Self {
        fs::set_permissions(self.join(path), fs::Permissions::from_mode(mode)).unwrap();
        self
    }
}

impl Deref for Fixture {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.tree
    }
}
