//! The file `shutdown` in the shutdown root. Without an executable there, no init pivots.
//!
//! Another tool's `shutdown` stays until ours is ready, is then kept under another name, and comes
//! back whenever ours is removed. So at every moment one of the two pivots.

use crate::fs::{read_regular, remove_if_present, with_suffix};
use crate::programs::elf::is_elf;
use crate::storage::probe::processes::OWN_NAME;
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const NAME: &str = "shutdown";
pub const BACKUP_NAME: &str = "shutdown.before-pivotdown";
const MAX_EXECUTABLE_BYTES: usize = 256 << 20;

/// The path of another tool's `shutdown`, whether that is in place or kept.
pub fn other_tools(root: &Path) -> Option<PathBuf> {
    [NAME, BACKUP_NAME].map(|name| root.join(name)).into_iter().find(|path| is_foreign(path))
}

/// Ours or another tool's.
pub fn is_there(root: &Path) -> bool {
    root.join(NAME).exists()
}

pub fn is_ours(root: &Path) -> bool {
    is_pivotdown(&root.join(NAME))
}

/// Removes our stage, and puts back what it had replaced.
pub fn remove(root: &Path) -> Result<()> {
    let (stage, backup) = (root.join(NAME), root.join(BACKUP_NAME));
    let remove = || {
        ensure!(!stage.symlink_metadata().is_ok_and(|it| it.is_dir()), "it is a directory");
        if is_foreign(&stage) {
            return Ok(());
        }
        match fs::rename(&backup, &stage) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                remove_if_present(&stage)?;
            }
            renamed => renamed?,
        }
        Ok(())
    };
    remove().with_context(|| format!("cannot remove {}", show(&stage)))
}

/// Moves `new` into place.
pub fn publish(root: &Path, new: &Path) -> io::Result<()> {
    let (stage, backup) = (root.join(NAME), root.join(BACKUP_NAME));
    if is_foreign(&stage) {
        if crate::fs::file_id(&backup) != crate::fs::file_id(&stage) || !backup.exists() {
            keep_older_backup(&backup)?;
            // A second link, so that there is a `shutdown` throughout.
            fs::hard_link(&stage, &backup).or_else(|_| fs::rename(&stage, &backup))?;
        }
        log::info!("another tool's {} is kept as {BACKUP_NAME}, and will not run", show(&stage));
    }
    fs::rename(new, stage)
}

fn keep_older_backup(backup: &Path) -> io::Result<()> {
    let is_free = |path: &Path| path.symlink_metadata().is_err();
    let mut names = (1..).map(|number| with_suffix(backup, &format!(".{number}")));
    match names.find(|path| is_free(path)).filter(|_| !is_free(backup)) {
        Some(name) => fs::rename(backup, name),
        None => Ok(()),
    }
}

fn is_foreign(path: &Path) -> bool {
    path.symlink_metadata().is_ok() && !is_pivotdown(path)
}

/// Judged by the content: the stage may be another release's, and another tool may have written
/// over ours.
fn is_pivotdown(path: &Path) -> bool {
    let bytes = read_regular(path, MAX_EXECUTABLE_BYTES).ok().flatten().unwrap_or_default();
    is_elf(&bytes) && memchr::memmem::find(&bytes, OWN_NAME.as_bytes()).is_some()
}
