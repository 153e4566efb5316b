//! Steps on mounts, file systems and swap.

use super::{Failure, Outcome, is_claimed, set};
use crate::storage::probe::attribute;
use crate::storage::{Device, DeviceNumber};
use crate::sys::control::{Command, send};
use crate::sys::process;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::stat::Mode;
use nix::unistd::chdir;
use std::fs;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

const RECLAIMED: &str = "/run/pivotdown/reclaimed";
const NOTHING: Option<&str> = None;

pub fn unmount(point: &Path) -> Outcome {
    unmount_with(point, MntFlags::empty())
}

pub fn detach(point: &Path) -> Outcome {
    unmount_with(point, MntFlags::MNT_DETACH)
}

pub fn force(point: &Path, filesystems: &[DeviceNumber]) -> Outcome {
    // From Linux 6.5 this also fails the NFS calls that are yet to be made.
    for filesystem in filesystems {
        let _ = set(format!("/sys/fs/nfs/{filesystem}/shutdown"), "1");
    }
    unmount_with(point, MntFlags::MNT_FORCE)
        .or_else(|_| unmount_with(point, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH))
}

fn unmount_with(point: &Path, flags: MntFlags) -> Outcome {
    Ok(reach(point, |point| umount2(point, flags | MntFlags::UMOUNT_NOFOLLOW))?)
}

pub fn settle(point: &Path) -> Outcome {
    let Some(root) = open_root(point)? else { return Ok(()) };
    // Freezes can nest.
    while send(&root, Command::Thaw).is_ok() {}
    nix::unistd::syncfs(&root)
        .map_err(|error| Failure::Lost(format!("cannot write it out: {}", error.desc())))
}

pub fn protect(point: &Path, may_freeze: bool) -> Outcome {
    let settled = settle(point);
    let flags = MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY;
    let protected = match reach(point, |point| mount(NOTHING, point, NOTHING, flags, NOTHING)) {
        // A frozen file system is as clean on its disk as an unmounted one.
        Err(Errno::EBUSY) if may_freeze => {
            open_root(point)?.and_then(|root| send(root, Command::Freeze).ok()).ok_or(Errno::EBUSY)
        }
        remounted => remounted,
    };
    settled.and(protected.map_err(Failure::from))
}

pub fn move_aside(from: &Path, to: &Path) -> Outcome {
    let attempt = || reach(from, |from| mount(Some(from), to, NOTHING, MsFlags::MS_MOVE, NOTHING));
    fs::create_dir_all(to)?;
    // Asking whether it is a folder could hang.
    if attempt().is_ok() {
        return Ok(());
    }
    fs::remove_dir(to)?;
    fs::write(to, "")?;
    Ok(attempt()?)
}

/// A second mount of the device leads to the file system that the kernel already has open.
pub fn reclaim(device: &Device, fstype: &str, must_protect: bool, is_last: bool) -> Outcome {
    if !is_claimed(device) {
        return Ok(());
    }
    let point = Path::new(RECLAIMED).join(&device.name);
    fs::create_dir_all(&point)?;
    let attempt = |flags| mount(Some(&device.path()), &point, Some(fstype), flags, NOTHING);
    // The flag must match its state, or the kernel warns. ext4 tells that state.
    let options = attribute(Path::new("/proc/fs/ext4").join(&device.name).join("options"));
    let is_writable = options.is_some_and(|options| options.starts_with(b"rw"));
    let first = if is_writable { MsFlags::empty() } else { MsFlags::MS_RDONLY };
    attempt(first).or_else(|_| attempt(first ^ MsFlags::MS_RDONLY))?;
    let outcome = if must_protect { protect(&point, is_last) } else { settle(&point) };
    unmount(&point)?;
    match outcome {
        Err(Failure::Busy) if !is_last => Ok(()),
        outcome => outcome,
    }
}

pub fn swapoff(path: &Path) -> Outcome {
    // If what is in swap does not fit, the kernel must be able to end this call.
    let _ = set("/proc/self/oom_score_adj", "0");
    let outcome = reach(path, process::swapoff);
    let _ = set("/proc/self/oom_score_adj", process::LAST_VICTIM);
    Ok(outcome?)
}

/// `None` where there is nothing that root may open: another user's FUSE mount, a bound device node.
fn open_root(point: &Path) -> nix::Result<Option<OwnedFd>> {
    let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    reach(point, |point| match open(point, flags | OFlag::O_DIRECTORY, Mode::empty()) {
        Err(Errno::ENOTDIR) if point.is_file() => open(point, flags, Mode::empty()).map(Some),
        Err(Errno::ENOTDIR | Errno::EACCES) => Ok(None),
        opened => opened.map(Some),
    })
}

/// Calls `act` with a path that the kernel takes, however deep `path` lies.
fn reach<T>(path: &Path, act: impl FnOnce(&Path) -> nix::Result<T>) -> nix::Result<T> {
    if path.as_os_str().len() < libc::PATH_MAX as usize {
        return act(path);
    }
    let mut folders: Vec<_> = path.iter().collect();
    let name = PathBuf::from(folders.pop().unwrap_or_default());
    let outcome = folders.into_iter().try_for_each(chdir).and_then(|()| act(&name));
    chdir("/")?;
    outcome
}
