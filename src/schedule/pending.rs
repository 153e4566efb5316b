//! The record of a pending shutdown: a file in a directory of its owner's, which anyone may read.
//!
//! The waiting process holds a lock on it, so the kernel tells whether that process lives and which
//! it is. To cancel and to begin both remove the file, so only one of the two can succeed.

use super::ScheduledShutdown;
use crate::fs::paths::{LOCK_DIRECTORY, RUNTIME_DIRECTORY};
use crate::fs::{Lock, atomic, lock};
use crate::text::show;
use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, geteuid};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, thread};

const NAME: &str = "shutdown.json";
/// Where users other than root may make a directory, which is named by this prefix and their number.
const SHARED_DIRECTORIES: [&str; 2] = [LOCK_DIRECTORY, "/tmp"];
const PREFIX: &str = "pivotdown-shutdown-";
const MAX_BYTES: u64 = 64 * 1024;
const EXIT_TIMEOUT: Duration = Duration::from_secs(5);

/// Tells the waiting process that its shutdown is cancelled, and that the sender will say so.
pub const CANCEL: Signal = Signal::SIGUSR1;

/// A shutdown that some other process is, or was, waiting for.
pub struct Pending {
    pub shutdown: ScheduledShutdown,
    pub owner: Uid,
    path: PathBuf,
    file: File,
}

impl Pending {
    /// Every record, those of dead processes too. Root's comes first.
    pub fn all() -> Vec<Self> {
        let shared = (SHARED_DIRECTORIES.into_iter())
            .flat_map(|directory| fs::read_dir(directory).into_iter().flatten().flatten())
            .filter(|entry| entry.file_name().as_bytes().starts_with(PREFIX.as_bytes()))
            // One for each user, however many they make.
            .filter(|entry| {
                let is_own = |it: fs::Metadata| {
                    it.is_dir() && entry.file_name() == *format!("{PREFIX}{}", it.uid())
                };
                entry.metadata().is_ok_and(is_own)
            })
            .map(|entry| entry.path());
        let directories = std::iter::once(PathBuf::from(RUNTIME_DIRECTORY)).chain(shared);
        directories.filter_map(|directory| Self::read(directory.join(NAME))).collect()
    }

    pub fn alive() -> impl Iterator<Item = Self> {
        Self::all().into_iter().filter(|pending| pending.process().is_some())
    }

    fn read(path: PathBuf) -> Option<Self> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(&path).ok()?;
        let owner = file.metadata().ok().filter(|file| file.is_file())?.uid().into();
        let shutdown = serde_json::from_reader(io::BufReader::new((&file).take(MAX_BYTES))).ok()?;
        Some(Self { shutdown, owner, path, file })
    }

    /// The waiting process, if it lives. One in another PID namespace has the number 0.
    pub fn process(&self) -> Option<Pid> {
        // F_GETLK for a read lock reports only a write lock, which only the file's owner can take.
        let mut lock = whole_file(libc::F_RDLCK);
        fcntl(&self.file, FcntlArg::F_GETLK(&mut lock)).ok()?;
        (i32::from(lock.l_type) != libc::F_UNLCK).then(|| Pid::from_raw(lock.l_pid.max(0)))
    }

    pub fn may_cancel(&self) -> bool {
        geteuid().is_root() || geteuid() == self.owner
    }

    /// Returns once the waiting process is gone, if it is our own user's.
    pub fn cancel(&self) -> Result<()> {
        ensure!(self.may_cancel(), "only root or its owner can cancel the {self}");
        let is_removed = remove_if_same(&self.path, &self.file)
            .with_context(|| format!("cannot remove {}", show(&self.path)))?;
        ensure!(is_removed, "too late: the {} has begun or has been cancelled", self.shutdown.kind);
        let send = |signal| {
            let process = self.process().filter(|process| process.as_raw() > 1);
            process.is_some_and(|process| kill(process, signal).is_ok())
        };
        let started = Instant::now();
        // It may have been stopped with Ctrl-Z.
        if send(CANCEL) && send(Signal::SIGCONT) {
            // Another user's must not delay us, and has no nologin file to remove.
            if self.owner != geteuid() {
                send(Signal::SIGKILL);
                return Ok(());
            }
            while self.process().is_some() && started.elapsed() < EXIT_TIMEOUT {
                thread::sleep(Duration::from_millis(5));
            }
            send(Signal::SIGKILL);
        }
        Ok(())
    }
}

impl fmt::Display for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let owner =
            if self.owner.is_root() { "root".into() } else { format!("user {}", self.owner) };
        write!(f, "{}, asked for by {owner}", self.shutdown)?;
        self.process().map_or(Ok(()), |process| write!(f, " (process {process})"))
    }
}

/// This user's directory. While it is held, no other process of theirs records a shutdown.
pub struct PendingDirectory {
    directory: PathBuf,
    _lock: Lock,
}

impl PendingDirectory {
    pub fn lock() -> Result<Self> {
        let user = geteuid();
        if user.is_root() {
            return Self::at(RUNTIME_DIRECTORY.into());
        }
        let [first, second] = SHARED_DIRECTORIES
            .map(|directory| Path::new(directory).join(format!("{PREFIX}{user}")));
        Self::at(first).or_else(|_| Self::at(second))
    }

    fn at(directory: PathBuf) -> Result<Self> {
        let open = || -> Result<Lock> {
            match fs::create_dir(&directory) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                made => made.and_then(|()| set_mode(&directory, 0o755))?,
            }
            let found = directory.symlink_metadata()?;
            ensure!(found.is_dir() && found.uid() == geteuid().as_raw(), "it is someone else's");
            Ok(lock(private_file(&directory.join("shutdown.lock"))?)?)
        };
        let _lock = open().with_context(|| format!("cannot use {}", show(&directory)))?;
        Ok(Self { directory, _lock })
    }

    pub fn record(self, shutdown: &ScheduledShutdown) -> Result<OwnRecord> {
        let path = self.directory.join(NAME);
        // Locked while only we can open it: another user's read lock would block ours.
        let lock =
            |file: &File| Ok(fcntl(file, FcntlArg::F_SETLK(&whole_file(libc::F_WRLCK))).map(drop)?);
        let file = atomic::write_with(&path, &serde_json::to_vec(shutdown)?, 0o644, lock)
            .with_context(|| format!("cannot write {}", show(&path)))?;
        Ok(OwnRecord { path, file })
    }
}

/// Our own record. Closing any descriptor of its file would drop the fcntl(2) lock, so a process
/// that holds one must not list the pending shutdowns.
pub struct OwnRecord {
    path: PathBuf,
    file: File,
}

impl OwnRecord {
    /// Removes the record, and returns false if a cancel did that first.
    pub fn remove(&self) -> bool {
        remove_if_same(&self.path, &self.file).unwrap_or(true)
    }
}

/// Removes `path` if it is still `file`, and returns whether it was.
fn remove_if_same(path: &Path, file: &File) -> io::Result<bool> {
    if file.metadata()?.nlink() == 0 {
        return Ok(false);
    }
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        removed => removed.map(|()| true),
    }
}

fn private_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode))
}

fn whole_file(kind: i32) -> libc::flock {
    libc::flock { l_type: kind as _, l_whence: libc::SEEK_SET as _, l_start: 0, l_len: 0, l_pid: 0 }
}
