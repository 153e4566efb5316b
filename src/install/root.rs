//! The tree that is installed into. No link leads out of it.

use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};

/// As many as the kernel follows.
const MOST_LINKS: u32 = 40;

pub struct Root(PathBuf);

impl Root {
    pub fn open(folder: Option<&Path>) -> Result<Self> {
        let folder = folder.unwrap_or(Path::new("/"));
        let path =
            fs::canonicalize(folder).with_context(|| format!("cannot use {}", show(folder)))?;
        ensure!(path.is_dir(), "cannot use {}: it is not a directory", show(folder));
        Ok(Self(path))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Where the file at `path` is, following the links before its last name.
    pub fn entry(&self, path: impl AsRef<Path>) -> PathBuf {
        let path = path.as_ref();
        match (path.parent(), path.file_name()) {
            (Some(parent), Some(name)) => self.target(parent).join(name),
            _ => self.target(path),
        }
    }

    /// Where `path` leads, following every link as it would be if this tree were `/`.
    pub fn target(&self, path: impl AsRef<Path>) -> PathBuf {
        let mut place = self.0.clone();
        self.walk(&mut place, path.as_ref(), &mut 0);
        place
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.target(path).exists()
    }

    fn walk(&self, place: &mut PathBuf, path: &Path, links: &mut u32) {
        for component in path.components() {
            match component {
                Component::RootDir => place.clone_from(&self.0),
                Component::ParentDir if *place != self.0 => _ = place.pop(),
                Component::Normal(name) => match fs::read_link(place.join(name)) {
                    Ok(target) if *links < MOST_LINKS => {
                        *links += 1;
                        self.walk(place, &target, links);
                    }
                    // No file has this name, so every use of a path through a loop fails.
                    Ok(_) => place.push("\0"),
                    Err(_) => place.push(name),
                },
                _ => {}
            }
        }
    }
}

/// Replaces the file at `path` in one step: a crash leaves the old one or the whole new one.
pub fn write_file(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    replace(path, |new| {
        let mut file = File::create_new(new)?;
        file.set_permissions(fs::Permissions::from_mode(mode))?;
        file.write_all(content)?;
        file.sync_all()
    })
}

pub fn write_link(path: &Path, target: &str) -> io::Result<()> {
    replace(path, |new| symlink(target, new))
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn replace(path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let new = with_suffix(path, ".pivotdown-new");
    let _ = fs::remove_file(&new);
    make(&new).and_then(|()| fs::rename(&new, path)).inspect_err(|_| _ = fs::remove_file(&new))
}
