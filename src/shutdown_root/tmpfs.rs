//! Sees to it that the shutdown root is on a tmpfs that allows execution and is large enough.
//!
//! The tree stays on the tmpfs of `/run` wherever it can. What was there is then still there, open
//! files and a live system's images too, and no part of it is a submount for a pivot to lose.

use crate::fs::mount::{self, MountFlags};
use crate::fs::tmpfs::{self, limits, limits_for, mount_flags};
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use nix::sys::statfs::{FsType, TMPFS_MAGIC, statfs};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, lchown, symlink};
use std::path::{Path, PathBuf};

const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);

/// What stays free when a file system that had to grow is shrunk again.
const SPARE_BYTES: u64 = 4 << 20;

pub struct Tmpfs {
    root: PathBuf,
    /// The size and the number of inodes before it grew.
    original: Option<(u64, u64)>,
}

impl Tmpfs {
    pub fn prepare(root: &Path) -> Result<Self> {
        let tmpfs = Self { root: root.to_owned(), original: None };
        tmpfs
            .make_usable()
            .with_context(|| format!("cannot make {} fit to pivot into", show(root)))?;
        Ok(tmpfs)
    }

    fn make_usable(&self) -> Result<()> {
        let root = &self.root;
        if ![TMPFS_MAGIC, RAMFS_MAGIC].contains(&statfs(root)?.filesystem_type()) {
            return mount_tmpfs_over(root);
        }
        allow_execution(root)
    }

    /// Raises the file system's limits, if need be, so that `bytes` more fit. A limit takes no RAM.
    pub fn enlarge_for(&mut self, bytes: u64) -> Result<()> {
        let status = statvfs(&self.root)?;
        let (now, needed) = (limits(&status), limits_for(&status, bytes));
        if needed.0 > now.0 || needed.1 > now.1 {
            self.original.get_or_insert(now);
            self.resize(now, needed).with_context(|| {
                format!("cannot enlarge the file system of {}", show(&self.root))
            })?;
        }
        Ok(())
    }

    fn resize(&self, least: (u64, u64), needed: (u64, u64)) -> Result<()> {
        Ok(tmpfs::resize(&mount_point(&self.root)?, least, needed)?)
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        if let (Some(original), Ok(status)) = (self.original, statvfs(&self.root)) {
            self.resize(original, limits_for(&status, SPARE_BYTES)).tolerate("shrink the tmpfs");
        }
    }
}

/// On a mount of its own, so that the rest of a noexec `/run` stays so.
pub fn allow_execution(root: &Path) -> Result<()> {
    if statvfs(root)?.flags().contains(FsFlags::ST_NOEXEC) {
        if mount_point(root)? != root.canonicalize()? {
            mount::bind_recursive(root, root)?;
        }
        let flags = mount_flags(&statvfs(root)?) - MountFlags::NOEXEC;
        mount::remount(root, flags | MountFlags::BIND, "")?;
    }
    Ok(())
}

fn mount_point(directory: &Path) -> Result<PathBuf> {
    let directory = directory.canonicalize()?;
    let points = crate::storage::mountinfo::read()?.into_iter().map(|mount| mount.point);
    points.filter(|point| directory.starts_with(point)).max().context("it is on no mount")
}

/// For a `/run` that is on the very disk that is to be released.
fn mount_tmpfs_over(root: &Path) -> Result<()> {
    let covered = File::open(root)?;
    mount::mount("pivotdown", root, "tmpfs", MountFlags::NOSUID, "mode=0755")?;
    let old_path = PathBuf::from(format!("/proc/self/fd/{}", covered.as_raw_fd()));
    copy_tree(&old_path, root, covered.metadata()?.dev())
}

fn copy_tree(from: &Path, to: &Path, device: u64) -> Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target, status) =
            (entry.path(), to.join(entry.file_name()), entry.metadata()?);
        if status.is_dir() {
            fs::create_dir(&target)?;
            if status.dev() != device {
                mount::bind_recursive(&source, &target)?;
                continue;
            }
            fs::set_permissions(&target, status.permissions())?;
            copy_tree(&source, &target, device)?;
        } else if status.is_symlink() {
            symlink(fs::read_link(&source)?, &target)?;
        } else if status.is_file() {
            fs::copy(&source, &target)?;
        } else {
            continue;
        }
        lchown(&target, Some(status.uid()), Some(status.gid()))?;
    }
    Ok(())
}
