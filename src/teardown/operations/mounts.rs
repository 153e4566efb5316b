//! Unmounts and moves mounts, and turns swap off.

use super::Outcome;
use crate::fs::mount::{self, UMOUNT_NOFOLLOW, UnmountFlags};
use crate::fs::sysfs::try_set;
use crate::storage::DeviceNumber;
use crate::sys::process;
use nix::errno::Errno;
use nix::unistd::chdir;
use std::path::{Path, PathBuf};
use std::{fs, io};

pub fn unmount(point: &Path) -> Outcome {
    unmount_with(point, UnmountFlags::empty())
}

pub fn detach(point: &Path) -> Outcome {
    unmount_with(point, UnmountFlags::DETACH)
}

pub fn force(point: &Path, filesystems: &[DeviceNumber]) -> Outcome {
    // MNT_FORCE aborts only the RPCs in flight. The sysfs file `shutdown` (Linux 6.5) fails later
    // ones too.
    for filesystem in filesystems {
        try_set(format!("/sys/fs/nfs/{filesystem}/shutdown"), "1");
    }
    unmount_with(point, UnmountFlags::FORCE)
        .or_else(|_| unmount_with(point, UnmountFlags::FORCE | UnmountFlags::DETACH))
}

fn unmount_with(point: &Path, flags: UnmountFlags) -> Outcome {
    Ok(with_short_path(point, |point| {
        mount::unmount(point, flags | UMOUNT_NOFOLLOW).map_err(errno_of)
    })?)
}

pub fn move_to(from: &Path, to: &Path) -> Outcome {
    let attempt = || with_short_path(from, |from| mount::move_mount(from, to).map_err(errno_of));
    fs::create_dir_all(to)?;
    // The target must be a file if the mount is of one. stat(2) could hang, so both are tried.
    if attempt().is_ok() {
        return Ok(());
    }
    fs::remove_dir(to)?;
    fs::write(to, "")?;
    Ok(attempt()?)
}

pub fn swapoff(path: &Path) -> Outcome {
    // swapoff(2) reads everything back into RAM. If that does not fit, the OOM killer should take
    // this worker, which ends the call, and no other process of ours.
    try_set("/proc/self/oom_score_adj", "0");
    let outcome = with_short_path(path, process::swapoff);
    try_set("/proc/self/oom_score_adj", process::OOM_SCORE_ADJ);
    Ok(outcome?)
}

/// Calls `act` with a path below `PATH_MAX`, if need be relative to a new working directory.
pub fn with_short_path<T>(
    path: &Path,
    act: impl FnOnce(&Path) -> nix::Result<T>,
) -> nix::Result<T> {
    if path.as_os_str().len() < libc::PATH_MAX as usize {
        return act(path);
    }
    let mut directories: Vec<_> = path.iter().collect();
    let name = PathBuf::from(directories.pop().unwrap_or_default());
    let outcome = directories.into_iter().try_for_each(chdir).and_then(|()| act(&name));
    chdir("/")?;
    outcome
}

pub fn errno_of(error: io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL))
}
