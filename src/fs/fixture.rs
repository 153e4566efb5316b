//! A tree in a temporary directory, for tests.

use super::Tree;
use std::fs;
use std::ops::Deref;
use std::os::unix::fs::{PermissionsExt, symlink};

pub struct Fixture {
    tree: Tree,
    _directory: tempfile::TempDir,
}

impl Fixture {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self { tree: Tree::at(directory.path()), _directory: directory }
    }

    /// Writes an executable file.
    pub fn put(&self, path: &str, content: &str) -> &Self {
        self.write(path, content.as_bytes(), 0o755).unwrap();
        self
    }

    pub fn module(&self, directory: &str, manifest: &str) -> &Self {
        self.put(&format!("{directory}/manifest"), manifest)
            .put(&format!("{directory}/run"), "#!/bin/sh\n")
    }

    pub fn link(&self, path: &str, target: &str) -> &Self {
        symlink(target, self.prepare_new_file(path).unwrap()).unwrap();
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
