//! A lock on a directory's contents. Any user could hold a flock(2) on the directory itself.

use super::{Lock, file_id};
use crate::tolerate::Tolerate;
use nix::fcntl::{Flock, FlockArg};
use nix::unistd::geteuid;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Its name in a directory that has no better place for it.
pub const NAME: &str = ".pivotdown-lock";

/// A file that only its owner can open. It is removed when the lock is dropped.
pub struct LockFile {
    path: PathBuf,
    _lock: Lock,
}

impl LockFile {
    pub fn wait_for(path: &Path) -> io::Result<Self> {
        Self::take(path, FlockArg::LockExclusive)
    }

    pub fn is_held(path: &Path) -> bool {
        let attempt = Self::take(path, FlockArg::LockExclusiveNonblock);
        attempt.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    fn take(path: &Path, how: FlockArg) -> io::Result<Self> {
        loop {
            let mut options = File::options();
            options.append(true).create(true).mode(0o600);
            let file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
            let status = file.metadata()?;
            if status.uid() != geteuid().as_raw() && status.uid() != 0 {
                return Err(io::Error::other(format!("another user has made its {NAME}")));
            }
            let _lock = Flock::lock(file, how).map_err(|(_, errno)| errno)?;
            // Its last holder may have removed it meanwhile.
            if file_id(path) == Some((status.dev(), status.ino())) {
                return Ok(Self { path: path.to_owned(), _lock });
            }
        }
    }
}

impl Drop for LockFile {
    fn drop(&mut self) {
        fs::remove_file(&self.path).tolerate("remove a lock file");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_private_ignores_a_lock_on_the_directory_and_leaves_nothing() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(NAME);
        let _theirs = super::super::lock(File::open(directory.path()).unwrap()).unwrap();
        let lock = LockFile::wait_for(&path).unwrap();
        assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
        assert!(LockFile::is_held(&path));
        drop(lock);
        assert!(!LockFile::is_held(&path) && !path.exists());
    }
}
