//! Which mount is mounted on which, and which hides which.

use super::MountIndex;
use super::mountinfo::Mount;
use index_vec::{IndexVec, index_vec};
use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Debug, Default)]
pub struct MountTree {
    pub parent: IndexVec<MountIndex, Option<MountIndex>>,
    /// The mount that hides this one by covering a directory on its path. The cover must be unmounted
    /// first.
    pub cover: IndexVec<MountIndex, Option<MountIndex>>,
    /// Whether another mount is stacked on this one's mount point.
    is_overmounted: IndexVec<MountIndex, bool>,
    /// Every mount, parents before their children.
    pub top_down: Vec<MountIndex>,
    reachable_by_path: HashMap<Vec<u8>, MountIndex>,
}

impl MountTree {
    pub fn new(mounts: &IndexVec<MountIndex, Mount>) -> Self {
        let by_id: HashMap<u32, MountIndex> =
            mounts.iter_enumerated().map(|(index, mount)| (mount.id, index)).collect();
        let parent_of = |(index, mount): (MountIndex, &Mount)| {
            by_id.get(&mount.parent).copied().filter(|&parent| parent != index)
        };
        let parent: IndexVec<MountIndex, Option<MountIndex>> =
            mounts.iter_enumerated().map(parent_of).collect();
        let mut tree = Self {
            top_down: top_down(&parent),
            parent,
            cover: index_vec![None; mounts.len()],
            is_overmounted: index_vec![false; mounts.len()],
            reachable_by_path: HashMap::new(),
        };
        tree.find_covers(mounts);
        let reachable = mounts.indices().rev().filter(|&index| tree.is_reachable(index));
        tree.reachable_by_path =
            reachable.map(|index| (bytes(&mounts[index].point).to_vec(), index)).collect();
        tree
    }

    fn find_covers(&mut self, mounts: &IndexVec<MountIndex, Mount>) {
        let mut siblings = HashMap::new();
        for (index, mount) in mounts.iter_enumerated() {
            let point = bytes(&mount.point);
            // Path lookup starts at the process's root and does not enter a mount stacked on `/`, so
            // such a mount hides nothing.
            let Some(parent) = self.parent[index].filter(|_| point != b"/") else { continue };
            self.is_overmounted[parent] |= point == bytes(&mounts[parent].point);
            if let Some(earlier) = siblings.insert((parent, point), index) {
                self.cover[earlier] = Some(index);
            }
        }
        for &index in &self.top_down {
            let Some(parent) = self.parent[index] else { continue };
            let mut above = ancestors(bytes(&mounts[index].point)).skip(1);
            let sibling = above.find_map(|directory| siblings.get(&(parent, directory)).copied());
            self.cover[index] = self.cover[index].or(sibling).or(self.cover[parent]);
        }
    }

    /// Whether a lookup of the mount point reaches this mount.
    pub fn is_reachable(&self, index: MountIndex) -> bool {
        self.cover[index].is_none() && !self.is_overmounted[index]
    }

    /// The mount that a lookup of `path` ends on.
    pub fn containing(&self, path: &Path) -> Option<MountIndex> {
        ancestors(bytes(path)).find_map(|directory| self.reachable_by_path.get(directory).copied())
    }
}

fn top_down(parent: &IndexVec<MountIndex, Option<MountIndex>>) -> Vec<MountIndex> {
    let mut children: IndexVec<MountIndex, _> = index_vec![Vec::new(); parent.len()];
    let mut order = Vec::with_capacity(parent.len());
    for (index, parent) in parent.iter_enumerated() {
        match parent {
            Some(parent) => children[*parent].push(index),
            None => order.push(index),
        }
    }
    let mut next = 0;
    while let Some(&index) = order.get(next) {
        order.append(&mut children[index]);
        next += 1;
    }
    order
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

/// `/a/b`, `/a`, `/`. Paths in mountinfo are canonical, so splitting bytes is enough, and cheaper
/// than `Path::ancestors`.
fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(path), |path| {
        let slash = path.iter().rposition(|&byte| byte == b'/').filter(|_| path.len() > 1)?;
        Some(&path[..slash.max(1)])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(mounts: &[(u32, &str)]) -> MountTree {
        let mount = |(&(parent, point), id): (&(u32, &str), u32)| Mount {
            id,
            parent,
            point: point.into(),
            ..Mount::default()
        };
        MountTree::new(&mounts.iter().zip(0..).map(mount).collect())
    }

    fn at(index: usize) -> Option<MountIndex> {
        Some(index.into())
    }

    #[test]
    fn a_mount_over_a_directory_hides_all_below_it() {
        let tree = tree(&[(99, "/"), (0, "/a/b"), (1, "/a/b/c"), (0, "/a"), (0, "/ab")]);
        assert_eq!(tree.cover.raw, [None, at(3), at(3), None, None]);
        assert_eq!(tree.containing(Path::new("/a/b/c/file")), at(3));
        assert_eq!(tree.containing(Path::new("/abc")), at(0));
    }

    #[test]
    fn the_top_of_a_stack_hides_the_children_of_the_bottom() {
        let tree = tree(&[(99, "/"), (0, "/a"), (1, "/a/x"), (1, "/a")]);
        assert_eq!(tree.cover.raw, [None, None, at(3), None]);
        assert_eq!(
            [0, 1, 2, 3].map(|index| tree.is_reachable(MountIndex::new(index))),
            [true, false, false, true]
        );
    }
}
