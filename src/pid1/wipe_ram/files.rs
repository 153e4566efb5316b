//! Empties the files of every file system in RAM. Their names stay.

use crate::fs::directory::{Directory, MAX_DEPTH};
use crate::fs::mount::{self, MountFlags};
use crate::fs::paths::{RUNTIME_DIRECTORY, WIPE_MOUNT_POINT};
use crate::fs::sysfs::{attribute, names_in};
use crate::fs::{Tree, file_id, overwrite, path_of};
use crate::hooks::Condition;
use crate::shutdown_root::key_files;
use crate::storage::DeviceNumber;
use crate::storage::mountinfo::{self, Mount};
use crate::sys::{isolate, lease};
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::Result;
use nix::fcntl::OFlag;
use nix::sched::{CloneFlags, unshare};
use std::cell::OnceCell;
use std::collections::HashSet;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

const FSTYPES: [&str; 5] = ["devtmpfs", "hugetlbfs", "ramfs", "rootfs", "tmpfs"];
/// A file this small may be a key, of which not even the odd page may stay. A larger one is only
/// freed, and cleared with all free memory.
const MAX_OVERWRITTEN_BYTES: u64 = 64 << 10;

/// The files and directories that the rest of the shutdown needs, by device and inode.
pub struct Kept {
    named: HashSet<(u64, u64)>,
    in_use: OnceCell<HashSet<(u64, u64)>>,
}

impl Kept {
    pub fn new(is_root_needed: bool, conditions: &[&Condition]) -> Self {
        let mut paths: Vec<PathBuf> = vec![RUNTIME_DIRECTORY.into()];
        paths.extend(is_root_needed.then(|| "/".into()));
        for condition in conditions {
            if let Condition::Exists(patterns) = condition {
                let in_run = patterns.iter().filter(|pattern| pattern.starts_with("/run"));
                paths.extend(in_run.flat_map(|pattern| Tree::host().glob(pattern)));
            }
        }
        Self { named: paths.iter().filter_map(file_id).collect(), in_use: OnceCell::new() }
    }

    /// For a file system with no leases: whether a loop device is on the file, or a process has it
    /// open or mapped.
    fn is_in_use(&self, file: &Metadata) -> bool {
        self.in_use.get_or_init(files_in_use).contains(&(file.dev(), file.ino()))
    }

    fn has(&self, file: &Metadata) -> bool {
        self.named.contains(&(file.dev(), file.ino()))
    }
}

fn files_in_use() -> HashSet<(u64, u64)> {
    let entries =
        |directory: PathBuf| names_in(directory.clone()).map(move |it| directory.join(it));
    let own = Path::new("/proc").join(std::process::id().to_string());
    let processes = entries("/proc".into()).filter(|it| *it != own && !it.is_symlink());
    let open = processes.flat_map(|it| entries(it.join("fd")).chain(entries(it.join("map_files"))));
    let loops =
        entries("/sys/block".into()).filter_map(|it| attribute(it.join("loop/backing_file")));
    open.chain(loops.map(|path| path_of(&path).into())).filter_map(file_id).collect()
}

/// Returns how many bytes the files had.
pub fn clear_all(
    kept: &Kept,
    timeout: &dyn Fn() -> Duration,
    heartbeat: &dyn Fn(),
    faults: &mut Vec<String>,
) -> u64 {
    let mut mounts = mountinfo::read().unwrap_or_default();
    mounts.retain(|mount| FSTYPES.contains(&&*mount.fstype));
    if mounts.iter().any(|mount| mount.point == Path::new("/")) {
        key_files::destroy(&Tree::host());
    }
    // The way to a mount below the old root can hang, so the short paths come first.
    mounts.sort_by_key(|mount| mount.point.components().count());
    let clear_each = || {
        unshare(CloneFlags::CLONE_NEWNS)?;
        fs::create_dir_all(WIPE_MOUNT_POINT)?;
        let clear =
            |mount| clear(mount, kept).tolerate(format_args!("clear {}", show(&mount.point)));
        Ok(mounts.iter().filter_map(clear).sum())
    };
    isolate::try_call(timeout(), heartbeat, clear_each).unwrap_or_else(|error| {
        faults.push(format!("the files in RAM were not all cleared: {error}"));
        0
    })
}

/// A bind mount shows what other mounts cover, has none of them below it, and can be made writable.
fn clear(mount: &Mount, kept: &Kept) -> Result<u64> {
    // Another file system may be mounted over it, and that may be on a disk.
    let is_reached = DeviceNumber::from_raw(fs::metadata(&mount.point)?.dev()) == mount.filesystem;
    anyhow::ensure!(is_reached, "it is covered");
    mount::bind(&mount.point, WIPE_MOUNT_POINT)?;
    mount::remount(WIPE_MOUNT_POINT, MountFlags::BIND, "").tolerate("make a mount writable");
    if mount.filesystem_is_read_only() {
        mount::remount(WIPE_MOUNT_POINT, MountFlags::empty(), "").tolerate("remount read-write");
    }
    let bytes =
        Directory::open(WIPE_MOUNT_POINT.as_ref()).and_then(|top| clear_directory(&top, kept, 0));
    mount::unmount(WIPE_MOUNT_POINT, mount::UnmountFlags::DETACH)?;
    Ok(bytes?)
}

fn clear_directory(directory: &Directory, kept: &Kept, depth: usize) -> io::Result<u64> {
    let mut bytes = 0;
    if depth > MAX_DEPTH || kept.has(&directory.file().metadata()?) {
        return Ok(0);
    }
    directory.for_each(|name, is_directory| {
        let cleared = match is_directory {
            true => directory
                .child(name)
                .map_err(io::Error::from)
                .and_then(|child| clear_directory(&child, kept, depth + 1)),
            false => clear_file(directory, name, kept),
        };
        bytes += cleared.tolerate("clear a file in RAM").unwrap_or(0);
        Ok(())
    })?;
    Ok(bytes)
}

fn clear_file(directory: &Directory, name: &[u8], kept: &Kept) -> io::Result<u64> {
    if directory.format_of(name)? != Some(libc::S_IFREG) {
        return Ok(0);
    }
    let file = directory.open_file(name, OFlag::O_RDWR | OFlag::O_NONBLOCK)?;
    let metadata = file.metadata()?;
    // One that is in use may be a library of ours, or a loop device's file in a running array.
    let is_in_use = || lease::is_open_elsewhere(&file).unwrap_or_else(|| kept.is_in_use(&metadata));
    if metadata.blocks() == 0 || kept.has(&metadata) || is_in_use() {
        return Ok(0);
    }
    if metadata.len() <= MAX_OVERWRITTEN_BYTES {
        overwrite(&file)?;
    }
    file.set_len(0)?;
    Ok(metadata.blocks() * 512)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn all_is_emptied_but_what_is_kept_in_use_or_behind_a_link() {
        let (tree, outside) = (Fixture::new(), Fixture::new());
        let names = ["/a/b/secret", "/flag", "/kept/file", "/open"];
        for name in names.iter() {
            tree.put(name, "text");
        }
        tree.link("/link", outside.put("/file", "text").join("/file").to_str().unwrap());
        let _open = fs::File::open(tree.join("/open")).unwrap();
        let kept = Kept {
            named: ["/flag", "/kept"].iter().filter_map(|it| file_id(tree.join(it))).collect(),
            in_use: OnceCell::new(),
        };
        assert!(clear_directory(&Directory::open(tree.root()).unwrap(), &kept, 0).unwrap() > 0);
        assert_eq!(names.map(|name| tree.read(name).unwrap().len()), [0, 4, 4, 4]);
        assert_eq!(outside.read("/file").unwrap(), b"text");
    }
}
