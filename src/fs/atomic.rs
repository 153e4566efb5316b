//! The one way in which a file is replaced: written under a temporary name, synced, and renamed.
//!
//! After a crash, a kill or a full disk, the path has the old file or the whole new one.

use super::{path_of, remove_if_present};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

/// The new file has exactly `mode`, whatever the umask.
pub fn write(path: &Path, content: &[u8], mode: u32) -> io::Result<()> {
    write_with(path, content, mode, |_| Ok(())).map(drop)
}

/// Like [`write()`], but first calls `prepare` on the new file, while only its owner can open it.
/// Returns the file, still open.
pub fn write_with(
    path: &Path,
    content: &[u8],
    mode: u32,
    prepare: impl FnOnce(&File) -> io::Result<()>,
) -> io::Result<File> {
    replace(path, |temporary| {
        // O_EXCL does not follow a symlink that someone has put under the temporary name.
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(temporary)?;
        prepare(&file)?;
        file.write_all(content)?;
        unless_unsupported(file.set_permissions(fs::Permissions::from_mode(mode)))?;
        file.sync_all()?;
        Ok(file)
    })
}

pub fn symlink(path: &Path, target: &Path) -> io::Result<()> {
    replace(path, |temporary| std::os::unix::fs::symlink(target, temporary))
}

/// The name is hidden, so that nothing that lists the directory takes it for a hook or a unit. It is
/// always the same, so that the next run removes what a killed one has left.
pub fn temporary_path(path: &Path) -> PathBuf {
    const MAX_STEM_BYTES: usize = 200;
    let name = path.file_name().unwrap_or_default().as_bytes();
    let stem = &name[..name.len().min(MAX_STEM_BYTES)];
    path.with_file_name(path_of(&[b".", stem, b".pivotdown-new"].concat()))
}

fn replace<T>(path: &Path, create: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let temporary = temporary_path(path);
    remove_if_present(&temporary)?;
    let created = create(&temporary)
        .and_then(|created| fs::rename(&temporary, path).map(|()| created))
        .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    // The rename is on the disk only once its directory has been synced.
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let directory = File::open(parent.unwrap_or(Path::new(".")));
    unless_unsupported(directory.and_then(|directory| directory.sync_all()))?;
    Ok(created)
}

/// Not every file system has modes, or can sync a directory.
fn unless_unsupported(result: io::Result<()>) -> io::Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match result {
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_leaves_the_old_file_and_nothing_else() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("x".repeat(255));
        fs::write(temporary_path(&path), "left by a killed run").unwrap();
        write(&path, b"old", 0o664).unwrap();
        assert!(write_with(&path, b"new", 0o600, |_| Err(ErrorKind::StorageFull.into())).is_err());
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o7777, 0o664);
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }
}
