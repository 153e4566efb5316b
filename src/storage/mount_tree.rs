//! Which mount stands on which, and which hides which. Mounts are indices into the table.

use super::mountinfo::Mount;
use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Debug)]
pub struct MountTree {
    pub parent: Vec<Option<usize>>,
    /// The nearest mount over a folder on the way to this one. It must go first.
    pub cover: Vec<Option<usize>>,
    /// Whether another mount stands on this one's very point.
    topped: Vec<bool>,
    /// Every mount, parents before their children.
    pub top_down: Vec<usize>,
    visible: HashMap<Vec<u8>, usize>,
}

impl MountTree {
    pub fn new(mounts: &[Mount]) -> Self {
        let by_id: HashMap<u32, usize> =
            mounts.iter().zip(0..).map(|(mount, index)| (mount.id, index)).collect();
        let parent_of = |(index, mount): (usize, &Mount)| {
            by_id.get(&mount.parent).copied().filter(|&parent| parent != index)
        };
        let parent: Vec<Option<usize>> = mounts.iter().enumerate().map(parent_of).collect();
        let mut tree = Self {
            top_down: top_down(&parent),
            parent,
            cover: vec![None; mounts.len()],
            topped: vec![false; mounts.len()],
            visible: HashMap::new(),
        };
        tree.find_covers(mounts);
        let reachable = (0..mounts.len()).rev().filter(|&index| tree.is_reachable(index));
        tree.visible =
            reachable.map(|index| (bytes(&mounts[index].point).to_vec(), index)).collect();
        tree
    }

    fn find_covers(&mut self, mounts: &[Mount]) {
        let mut siblings = HashMap::new();
        for (index, mount) in mounts.iter().enumerate() {
            let point = bytes(&mount.point);
            // A walk starts below whatever is mounted over `/`.
            let Some(parent) = self.parent[index].filter(|_| point != b"/") else { continue };
            self.topped[parent] |= point == bytes(&mounts[parent].point);
            if let Some(earlier) = siblings.insert((parent, point), index) {
                self.cover[earlier] = Some(index);
            }
        }
        for &index in &self.top_down {
            let Some(parent) = self.parent[index] else { continue };
            let mut above = ancestors(bytes(&mounts[index].point)).skip(1);
            let sibling = above.find_map(|folder| siblings.get(&(parent, folder)).copied());
            self.cover[index] = self.cover[index].or(sibling).or(self.cover[parent]);
        }
    }

    /// Whether its path leads to it.
    pub fn is_reachable(&self, index: usize) -> bool {
        self.cover[index].is_none() && !self.topped[index]
    }

    /// The mount that a walk to `path` ends on.
    pub fn containing(&self, path: &Path) -> Option<usize> {
        ancestors(bytes(path)).find_map(|folder| self.visible.get(folder).copied())
    }
}

fn top_down(parent: &[Option<usize>]) -> Vec<usize> {
    let mut children = vec![Vec::new(); parent.len()];
    let mut order = Vec::with_capacity(parent.len());
    for (index, parent) in parent.iter().enumerate() {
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

/// `/a/b`, `/a`, `/`. The kernel's paths are canonical, so this beats `Path::ancestors`.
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
        MountTree::new(&mounts.iter().zip(0..).map(mount).collect::<Vec<_>>())
    }

    #[test]
    fn a_mount_over_a_folder_hides_all_below_it() {
        let tree = tree(&[(99, "/"), (0, "/a/b"), (1, "/a/b/c"), (0, "/a"), (0, "/ab")]);
        assert_eq!(tree.cover, [None, Some(3), Some(3), None, None]);
        assert_eq!(tree.containing(Path::new("/a/b/c/file")), Some(3));
        assert_eq!(tree.containing(Path::new("/abc")), Some(0));
    }

    #[test]
    fn the_top_of_a_stack_hides_the_children_of_the_bottom() {
        let tree = tree(&[(99, "/"), (0, "/a"), (1, "/a/x"), (1, "/a")]);
        assert_eq!(tree.cover, [None, None, Some(3), None]);
        assert_eq!([0, 1, 2, 3].map(|index| tree.is_reachable(index)), [true, false, false, true]);
    }
}
