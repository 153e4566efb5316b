//! Files, paths and mounts: what several other modules need of them.

pub mod atomic;
pub mod cgroup;
pub mod directory;
#[cfg(test)]
pub mod fixture;
pub mod glob;
pub mod init_on_free;
pub mod lock_file;
pub mod mount;
pub mod paths;
mod resolve;
pub mod run_file;
pub mod selinux;
pub mod sysfs;
mod temporary;
pub mod tmpfs;
mod tree;
pub mod trust;

pub use resolve::components;
pub use temporary::TemporaryDirectory;
pub use tree::Tree;

use crate::text::show;
use anyhow::{Context, Result, ensure};
use nix::fcntl::{Flock, FlockArg};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// The device and inode numbers, which are equal for two paths that lead to one file.
pub fn file_id(path: impl AsRef<Path>) -> Option<(u64, u64)> {
    fs::metadata(path).ok().map(|file| (file.dev(), file.ino()))
}

/// `mkdir -p`, where only the last directory is closed to other users.
pub fn create_private_directory(path: &Path) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(path))
        .with_context(|| format!("cannot make {}", show(path)))
}

/// An exclusive flock(2), which lasts until it is dropped.
pub type Lock = Flock<File>;

/// Waits for the lock.
pub fn lock(file: File) -> io::Result<Lock> {
    Flock::lock(file, FlockArg::LockExclusive).map_err(|(_, errno)| errno.into())
}

/// `None` if another process has the lock. The file is private, since whoever can open it can lock it.
pub fn try_lock(path: &Path) -> io::Result<Option<Lock>> {
    let file = File::options().append(true).create(true).mode(0o600).open(path)?;
    Ok(Flock::lock(file, FlockArg::LockExclusiveNonblock).ok())
}

/// Writes zeros over all of a file. In a tmpfs that clears its pages, which truncating only frees.
pub fn overwrite(file: &File) -> io::Result<()> {
    const ZEROS: &[u8] = &[0; 64 << 10];
    let length = file.metadata()?.len();
    (0..length).step_by(ZEROS.len()).try_for_each(|offset| {
        file.write_all_at(&ZEROS[..(length - offset).min(ZEROS.len() as u64) as usize], offset)
    })
}

/// unlink(2). Returns whether there was a file.
pub fn remove_if_present(path: impl AsRef<Path>) -> io::Result<bool> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true),
    }
}

/// Reads a file that someone else may have put there; `None` if there is none.
///
/// Opens no symlink, FIFO or device: a FIFO would block, and a watchdog would start.
pub fn read_regular(path: &Path, max_bytes: usize) -> Result<Option<Vec<u8>>> {
    let metadata = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        metadata => metadata?,
    };
    ensure!(metadata.is_file(), "it is not a regular file");
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    let mut bytes = Vec::new();
    file.take(max_bytes as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= max_bytes, "it is larger than {} KiB", max_bytes >> 10);
    Ok(Some(bytes))
}
