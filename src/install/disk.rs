//! What a tree holds at the path of an item.

use super::lines::OwnLines;
use super::record::{Entry, checksum};
use crate::fs::Tree;
use crate::init::{BACKUP_SUFFIX, ItemKind};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::fs;
use std::os::unix::ffi::OsStringExt;

/// The content of a regular file, or the target of a link. `None` if `path` is not of that kind.
pub fn content(root: &Tree, path: &str, kind: ItemKind) -> Option<Vec<u8>> {
    let real_path = match kind {
        ItemKind::Lines => root.real_path(path).ok()?,
        _ => root.real_path_nofollow(path).ok()?,
    };
    match kind {
        ItemKind::Link => Some(fs::read_link(real_path).ok()?.into_os_string().into_vec()),
        _ => real_path.symlink_metadata().ok()?.is_file().then(|| fs::read(real_path).ok())?,
    }
}

/// Whether the tree holds what `entry` says was written.
pub fn is_intact(root: &Tree, own_lines: &OwnLines, entry: &Entry) -> bool {
    content(root, &entry.path, entry.kind).is_some_and(|content| match entry.kind {
        ItemKind::Lines => checksum(&own_lines.found_in(&content)) == entry.checksum,
        _ => checksum(&content) == entry.checksum,
    })
}

pub fn is_present(root: &Tree, path: &str) -> bool {
    root.symlink_metadata(path).is_ok()
}

pub fn has_backup(root: &Tree, path: &str) -> bool {
    is_present(root, &format!("{path}{BACKUP_SUFFIX}"))
}

/// With a merged /usr, several paths name one file.
pub fn is_same_path(root: &Tree, one: &str, other: &str) -> bool {
    let real_path = |path| root.real_path_nofollow(path).ok();
    let has_same_name = one.rsplit('/').next() == other.rsplit('/').next();
    one == other || (has_same_name && real_path(one).is_some_and(|it| Some(it) == real_path(other)))
}

/// Whether `path` is, or would be made, on a read-only mount.
pub fn is_read_only(root: &Tree, path: &str) -> bool {
    let Ok(real_path) = root.real_path_nofollow(path) else { return false };
    let mount = real_path.ancestors().skip(1).find_map(|directory| statvfs(directory).ok());
    mount.is_some_and(|mount| mount.flags().contains(FsFlags::ST_RDONLY))
}
