//! Syncs a file system and remounts it read-only, by its mount point or by its device.

use super::mounts::{errno_of, unmount, with_short_path};
use super::{Failure, Outcome, is_claimed};
use crate::fs::mount::{self, MountFlags};
use crate::fs::paths::MOUNTS_BY_DEVICE;
use crate::fs::sysfs::{attribute, names_in, try_set};
use crate::storage::{Device, DeviceNumber, IfBusy, ReadOnly};
use crate::sys::btrfs;
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::{Mode, fstat};
use std::fs;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

const XFS_RETRY_SECONDS: &str = "5";

pub fn sync(point: &Path, fstype: &str) -> Outcome {
    open_root(point)?.map_or(Ok(()), |root| sync_root(&root, fstype))
}

pub fn sync_again(point: &Path) -> Outcome {
    open_root(point)?.map_or(Ok(()), |root| syncfs(&root))
}

fn sync_root(root: &OwnedFd, fstype: &str) -> Outcome {
    // Freezes can nest, and FITHAW fails with EINVAL once there is none.
    while ioctl::fithaw(root).is_ok() {}
    match fstype {
        "btrfs" => stop_btrfs_work(root),
        "xfs" => limit_xfs_retries(root),
        _ => {}
    }
    syncfs(root)
}

fn syncfs(root: &OwnedFd) -> Outcome {
    nix::unistd::syncfs(root)
        .map_err(|error| Failure::Lost(format!("cannot write it out: {}", error.desc())))
}

/// A scrub and a balance hold write access to their mount until they end, and a scrub ignores SIGKILL.
fn stop_btrfs_work(root: &OwnedFd) {
    let unless_idle = |result| if result == Err(Errno::ENOTCONN) { Ok(()) } else { result };
    // A device replace runs as a scrub, and cancelling that would throw its copy away.
    // A read-only remount suspends it instead, to go on at the next mount.
    if btrfs::is_replacing_a_device(root) != Ok(true) {
        unless_idle(btrfs::cancel_scrub(root)).tolerate("cancel a btrfs scrub");
    }
    unless_idle(btrfs::pause_balance(root)).tolerate("pause a btrfs balance");
}

/// XFS retries a failed metadata write for ever. `fail_at_unmount` ends that for an unmount, but not
/// for a read-only remount or a freeze. What it gives up on is still in its log.
fn limit_xfs_retries(root: &OwnedFd) {
    let number = fstat(root).map(|status| DeviceNumber::from_raw(status.st_dev));
    let device = number.ok().and_then(|it| fs::read_link(format!("/sys/dev/block/{it}")).ok());
    let Some(name) = device.as_deref().and_then(Path::file_name) else { return };
    let errors = Path::new("/sys/fs/xfs").join(name).join("error");
    if attribute(errors.join("fail_at_unmount")).is_some_and(|it| it == b"1") {
        for error in names_in(errors.join("metadata")) {
            let timeout = errors.join("metadata").join(error).join("retry_timeout_seconds");
            if attribute(&timeout).is_some_and(|it| it == b"-1") {
                try_set(timeout, XFS_RETRY_SECONDS);
            }
        }
    }
}

/// [`Failure::Busy`] means that it was synced, and that a writer keeps it writable.
pub fn remount_read_only(point: &Path, fstype: &str, read_only: ReadOnly) -> Outcome {
    let if_busy = read_only.if_busy;
    let root = open_root(point)?;
    let synced = root.as_ref().map_or(Ok(()), |root| sync_root(root, fstype));
    // The mount may have been moved during the sync.
    let by_descriptor =
        root.as_ref().map(|it| PathBuf::from(format!("/proc/self/fd/{}", it.as_raw_fd())));
    let remount = |flags, options| {
        let point = by_descriptor.as_deref().unwrap_or(point);
        with_short_path(point, |point| mount::remount(point, flags, options).map_err(errno_of))
    };
    let remounted = remount(MountFlags::RDONLY, "");
    synced?;
    match (remounted, root) {
        (Err(Errno::EBUSY), None) => {
            Err(Failure::Other("it is busy, and its mount point cannot be opened".to_owned()))
        }
        // A frozen file system has everything on its disk, and takes no more.
        (Err(Errno::EBUSY), Some(root)) if if_busy == IfBusy::Freeze => {
            // But the worker of btrfs's `discard=async` goes on, and would leave an array dirty.
            if fstype == "btrfs" {
                remount(MountFlags::empty(), "nodiscard").tolerate("stop btrfs from discarding");
            }
            ioctl::fifreeze(root).map_err(|_| Failure::Busy)
        }
        (Err(Errno::EBUSY), _) if if_busy == IfBusy::Succeed => Ok(()),
        (remounted, _) => Ok(remounted?),
    }
}

/// A second mount of a device leads to the superblock that the kernel has open on it. While the
/// device is claimed, a mount of any other type fails with EBUSY (`get_tree_bdev` in fs/super.c).
pub fn by_device(device: &Device, fstype: Option<&str>, read_only: Option<ReadOnly>) -> Outcome {
    let not_found = || Failure::Other("no file system is open on it".to_owned());
    if !is_claimed(device) {
        return fstype.map(drop).ok_or_else(not_found);
    }
    let point = Path::new(MOUNTS_BY_DEVICE).join(&device.name);
    fs::create_dir_all(&point)?;
    let candidates = match fstype {
        // /sys/fs/ext4 lists all three.
        Some("ext4") => ["ext4", "ext3", "ext2"].map(String::from).into(),
        Some(fstype) => vec![fstype.to_owned()],
        None => unlisted_types(),
    };
    let mut failure = None;
    for candidate in candidates {
        match mount_again(device, &point, &candidate) {
            Ok(()) => {
                let outcome = match read_only {
                    Some(read_only) => remount_read_only(&point, &candidate, read_only),
                    None => sync(&point, &candidate),
                };
                unmount(&point)?;
                return outcome;
            }
            Err(error) => failure = failure.or(fstype.map(|_| error)),
        }
    }
    Err(failure
        .map_or_else(not_found, |it| Failure::Other(format!("cannot mount it: {}", it.desc()))))
}

fn mount_again(device: &Device, point: &Path, fstype: &str) -> nix::Result<()> {
    let attempt = |flags| mount::mount(device.path(), point, fstype, flags, "").map_err(errno_of);
    // If MS_RDONLY does not match the open superblock, the mount fails and the kernel logs "would
    // change RO state". ext4 shows that state in /proc; for the others, both are tried.
    let options = attribute(Path::new("/proc/fs/ext4").join(&device.name).join("options"));
    let is_writable = options.is_some_and(|options| options.starts_with(b"rw"));
    let first = if is_writable { MountFlags::empty() } else { MountFlags::RDONLY };
    attempt(first).or_else(|_| attempt(first ^ MountFlags::RDONLY))
}

/// The types of writable file systems that are loaded, and whose superblocks /sys/fs does not list.
fn unlisted_types() -> Vec<String> {
    let skipped = ["btrfs", "ext2", "ext3", "ext4", "f2fs", "xfs", "fuseblk", "squashfs", "erofs"];
    let known = fs::read_to_string("/proc/filesystems").unwrap_or_default();
    let on_devices = known.lines().filter_map(|line| line.strip_prefix('\t'));
    on_devices.filter(|fstype| !skipped.contains(fstype)).map(String::from).collect()
}

/// `None` where there is nothing that root may open: another user's FUSE mount, a bound device node.
fn open_root(point: &Path) -> nix::Result<Option<OwnedFd>> {
    let flags = OFlag::O_RDONLY | OFlag::O_NONBLOCK | OFlag::O_NOFOLLOW | OFlag::O_CLOEXEC;
    with_short_path(point, |point| match open(point, flags | OFlag::O_DIRECTORY, Mode::empty()) {
        Err(Errno::ENOTDIR) if point.is_file() => open(point, flags, Mode::empty()).map(Some),
        Err(Errno::ENOTDIR | Errno::EACCES) => Ok(None),
        opened => opened.map(Some),
    })
}
