//! Decides which mounts a teardown unmounts, and which it needs for itself.

use super::mount_tree::MountTree;
use super::mountinfo::Mount;
use super::{Backing, MountIndex, Snapshot};
use crate::fs::paths::{CONTAINER_HOST, OLD_ROOT, SHUTDOWN_ROOT};
use index_vec::{IndexVec, index_vec};

/// What a teardown must leave mounted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// The stage's view: only the root in RAM stays.
    ShutdownRoot,
    /// The engine's view: `/`, `/usr`, the spared processes and all that they hold.
    RunningRoot,
    /// A running system, seen as the stage will see it.
    Nothing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disposition {
    Kept,
    Released,
    /// Goes in one call with its parent, since the whole subtree is only memory.
    WithParent,
}

pub fn dispositions(
    snapshot: &Snapshot,
    tree: &MountTree,
    keep: Keep,
) -> IndexVec<MountIndex, Disposition> {
    let mounts = &snapshot.mounts;
    let swapping = !snapshot.swaps.is_empty();
    let mut released: IndexVec<MountIndex, bool> =
        mounts.iter().map(|mount| is_unwanted(mount, keep, swapping)).collect();
    for index in mounts.indices() {
        if let Some(cover) = tree.cover[index].filter(|_| released[index]) {
            released[cover] |= !is_needed(&mounts[cover], keep);
        }
    }
    for &index in &tree.top_down {
        released[index] |= tree.parent[index].is_some_and(|parent| released[parent])
            && !is_needed(&mounts[index], keep);
    }
    let mut all_memory: IndexVec<MountIndex, bool> =
        mounts.iter().map(|mount| Backing::of(mount) == Backing::Memory).collect();
    for &index in tree.top_down.iter().rev() {
        if let Some(parent) = tree.parent[index] {
            all_memory[parent] &= all_memory[index];
            released[parent] &= released[index];
        }
    }
    let mut dispositions = index_vec![Disposition::Kept; mounts.len()];
    for &index in tree.top_down.iter().filter(|&&index| released[index]) {
        let goes_with = |parent: MountIndex| match dispositions[parent] {
            Disposition::Kept => false,
            // Of mounts that are stacked on one mount point, umount(2) reaches only the top.
            Disposition::Released => {
                all_memory[parent] && mounts[parent].point != mounts[index].point
            }
            Disposition::WithParent => true,
        };
        dispositions[index] = if tree.parent[index].is_some_and(goes_with) {
            Disposition::WithParent
        } else {
            Disposition::Released
        };
    }
    dispositions
}

fn is_needed(mount: &Mount, keep: Keep) -> bool {
    let is_any = |points: &[&str]| points.iter().any(|point| mount.point.as_os_str() == *point);
    match keep {
        Keep::Nothing => false,
        Keep::ShutdownRoot => is_any(&["/", "/dev", "/proc", "/run", "/sys"]),
        Keep::RunningRoot => {
            is_any(&["/", "/dev", "/proc", "/run", "/sys", "/usr"])
                || is_below(mount, &[SHUTDOWN_ROOT, CONTAINER_HOST])
        }
    }
}

fn is_unwanted(mount: &Mount, keep: Keep, swapping: bool) -> bool {
    if is_needed(mount, keep) {
        return false;
    }
    let pins_namespace =
        mount.fstype == "nsfs" && mount.root.as_os_str().as_encoded_bytes().starts_with(b"mnt:");
    // What a tmpfs has in swap may not fit back into memory.
    let may_be_in_swap = swapping && mount.fstype == "tmpfs" && !is_below(mount, &["/sys"]);
    if Backing::of(mount) != Backing::Memory || pins_namespace || may_be_in_swap {
        return true;
    }
    match keep {
        Keep::Nothing => true,
        Keep::ShutdownRoot => is_below(mount, &[OLD_ROOT]),
        Keep::RunningRoot => !is_below(mount, &["/dev", "/proc", "/sys"]),
    }
}

fn is_below(mount: &Mount, directories: &[&str]) -> bool {
    directories.iter().any(|directory| mount.point.starts_with(directory))
}
