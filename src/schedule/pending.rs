//! The record of a pending shutdown: a file in a folder of its owner's, which anyone may read.
//!
//! The waiting process holds a lock on it, so the kernel tells whether that process lives and which
//! it is. To cancel and to begin both remove the file, so only one of the two can succeed.

use super::Order;
use crate::inits::STATE;
use crate::text::show;
use anyhow::{Context, Result, ensure};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, geteuid};
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fmt, thread};

const NAME: &str = "shutdown.json";
/// Where users other than root may make a folder, which is named by this prefix and their number.
const SHARED_FOLDERS: [&str; 2] = ["/run/lock", "/tmp"];
const PREFIX: &str = "pivotdown-shutdown-";
const MOST_BYTES: u64 = 64 * 1024;
const TIME_TO_END: Duration = Duration::from_secs(5);

/// Tells the waiting process that its shutdown is cancelled, and that the sender will say so.
pub const CANCEL: Signal = Signal::SIGUSR1;

/// A shutdown that some other process is, or was, waiting for.
pub struct Pending {
    pub order: Order,
    pub owner: Uid,
    path: PathBuf,
    file: File,
}

impl Pending {
    /// Every record, those of dead processes too. Root's comes first.
    pub fn all() -> Vec<Self> {
        let shared = (SHARED_FOLDERS.into_iter())
            .flat_map(|folder| fs::read_dir(folder).into_iter().flatten().flatten())
            .filter(|entry| entry.file_name().as_bytes().starts_with(PREFIX.as_bytes()))
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .map(|entry| entry.path());
        let folders = std::iter::once(PathBuf::from(STATE)).chain(shared);
        folders.filter_map(|folder| Self::read(folder.join(NAME))).collect()
    }

    pub fn living() -> impl Iterator<Item = Self> {
        Self::all().into_iter().filter(|pending| pending.process().is_some())
    }

    fn read(path: PathBuf) -> Option<Self> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(&path).ok()?;
        let owner = file.metadata().ok().filter(|file| file.is_file())?.uid().into();
        let order = serde_json::from_reader(io::BufReader::new((&file).take(MOST_BYTES))).ok()?;
        Some(Self { order, owner, path, file })
    }

    /// The waiting process, if it lives. One in another PID namespace has the number 0.
    pub fn process(&self) -> Option<Pid> {
        // Only a write lock stands in this one's way, and only the owner can take such a lock.
        let mut lock = whole_file(libc::F_RDLCK);
        fcntl(&self.file, FcntlArg::F_GETLK(&mut lock)).ok()?;
        (i32::from(lock.l_type) != libc::F_UNLCK).then(|| Pid::from_raw(lock.l_pid.max(0)))
    }

    pub fn may_cancel(&self) -> bool {
        geteuid().is_root() || geteuid() == self.owner
    }

    /// Returns once the waiting process is gone.
    pub fn cancel(&self) -> Result<()> {
        ensure!(self.may_cancel(), "only root or its owner can cancel the {self}");
        let is_removed = take_away(&self.path, &self.file)
            .with_context(|| format!("cannot remove {}", show(&self.path)))?;
        ensure!(is_removed, "too late: the {} has begun or has been cancelled", self.order.change);
        let send = |signal| {
            let process = self.process().filter(|process| process.as_raw() > 1);
            process.is_some_and(|process| kill(process, signal).is_ok())
        };
        let started = Instant::now();
        // It may have been stopped with Ctrl-Z.
        if send(CANCEL) && send(Signal::SIGCONT) {
            while self.process().is_some() && started.elapsed() < TIME_TO_END {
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
        write!(f, "{}, asked for by {owner}", self.order)?;
        self.process().map_or(Ok(()), |process| write!(f, " (process {process})"))
    }
}

/// This user's folder. While it is held, no other process of theirs records a shutdown.
pub struct Desk {
    folder: PathBuf,
    _lock: File,
}

impl Desk {
    pub fn take() -> Result<Self> {
        let user = geteuid();
        if user.is_root() {
            return Self::at(STATE.into());
        }
        let [first, second] =
            SHARED_FOLDERS.map(|folder| Path::new(folder).join(format!("{PREFIX}{user}")));
        Self::at(first).or_else(|_| Self::at(second))
    }

    fn at(folder: PathBuf) -> Result<Self> {
        let open = || -> Result<File> {
            match fs::create_dir(&folder) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                made => made.and_then(|()| set_mode(&folder, 0o755))?,
            }
            let found = folder.symlink_metadata()?;
            ensure!(found.is_dir() && found.uid() == geteuid().as_raw(), "it is someone else's");
            let lock = private_file(&folder.join("shutdown.lock"))?;
            lock.lock()?;
            Ok(lock)
        };
        let _lock = open().with_context(|| format!("cannot use {}", show(&folder)))?;
        Ok(Self { folder, _lock })
    }

    pub fn record(self, order: &Order) -> Result<Claim> {
        let (new, path) = (self.folder.join("shutdown.new"), self.folder.join(NAME));
        let write = || -> Result<File> {
            let _ = fs::remove_file(&new);
            // Locked before anyone else can open it, and lock it first.
            let mut file = private_file(&new)?;
            fcntl(&file, FcntlArg::F_SETLK(&whole_file(libc::F_WRLCK)))?;
            file.write_all(&serde_json::to_vec(order)?)?;
            set_mode(&new, 0o644)?;
            fs::rename(&new, &path)?;
            Ok(file)
        };
        let file = write().with_context(|| format!("cannot write {}", show(&path)))?;
        Ok(Claim { path, file })
    }
}

/// Our own record. To close any other descriptor of its file would drop the lock, so a process
/// that holds one must not list the pending shutdowns.
pub struct Claim {
    path: PathBuf,
    file: File,
}

impl Claim {
    /// Takes the record away, and returns false if a cancel did that first.
    pub fn settle(&self) -> bool {
        take_away(&self.path, &self.file).unwrap_or(true)
    }
}

/// Removes `path` if it is still `file`, and returns whether it was.
fn take_away(path: &Path, file: &File) -> io::Result<bool> {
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
