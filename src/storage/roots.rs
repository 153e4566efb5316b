//! Decides which mounts a teardown takes away, and which it needs for itself.

use super::mount_tree::MountTree;
use super::mountinfo::Mount;
use super::{Backing, Keep, Snapshot};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Kept,
    Released,
    /// Goes in one call with its parent, since the whole subtree is only memory.
    Folded,
}

pub fn fates(snapshot: &Snapshot, tree: &MountTree, keep: Keep) -> Vec<Fate> {
    let mounts = &snapshot.mounts;
    let swapping = !snapshot.swaps.is_empty();
    let mut released: Vec<bool> =
        mounts.iter().map(|mount| is_unwanted(mount, keep, swapping)).collect();
    for index in 0..mounts.len() {
        if let Some(cover) = tree.cover[index].filter(|_| released[index]) {
            released[cover] |= !is_needed(&mounts[cover], keep);
        }
    }
    for &index in &tree.top_down {
        released[index] |= tree.parent[index].is_some_and(|parent| released[parent])
            && !is_needed(&mounts[index], keep);
    }
    let mut all_memory: Vec<bool> =
        mounts.iter().map(|mount| Backing::of(mount) == Backing::Memory).collect();
    for &index in tree.top_down.iter().rev() {
        if let Some(parent) = tree.parent[index] {
            all_memory[parent] &= all_memory[index];
            released[parent] &= released[index];
        }
    }
    let mut fates = vec![Fate::Kept; mounts.len()];
    for &index in tree.top_down.iter().filter(|&&index| released[index]) {
        let goes_with = |parent: usize| match fates[parent] {
            Fate::Kept => false,
            // The path of a stack reaches only its top.
            Fate::Released => all_memory[parent] && mounts[parent].point != mounts[index].point,
            Fate::Folded => true,
        };
        fates[index] =
            if tree.parent[index].is_some_and(goes_with) { Fate::Folded } else { Fate::Released };
    }
    fates
}

fn is_needed(mount: &Mount, keep: Keep) -> bool {
    let is_any = |points: &[&str]| points.iter().any(|point| mount.point.as_os_str() == *point);
    match keep {
        Keep::Nothing => false,
        Keep::ShutdownRoot => is_any(&["/", "/dev", "/proc", "/run", "/sys"]),
        Keep::RunningRoot => {
            is_any(&["/", "/dev", "/proc", "/run", "/sys", "/usr"])
                || is_below(mount, &["/run/initramfs", "/run/host"])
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
        Keep::ShutdownRoot => is_below(mount, &["/oldroot"]),
        Keep::RunningRoot => !is_below(mount, &["/dev", "/proc", "/sys"]),
    }
}

fn is_below(mount: &Mount, folders: &[&str]) -> bool {
    folders.iter().any(|folder| mount.point.starts_with(folder))
}
