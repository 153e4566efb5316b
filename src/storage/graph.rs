//! One graph of what holds what, across mounts, swap, devices and processes.

mod build;

use super::dispositions::Keep;
use super::index::{DeviceIndex, MountIndex, NodeId, ProcessIndex, SuperblockIndex, SwapIndex};
use super::mount_tree::MountTree;
use super::moved_mounts::original;
use super::{Backing, Device, DeviceKind, Process, Resource, ResourceKey, ResourceKind, Snapshot};
use crate::text::show;
use index_vec::{IndexVec, index_vec};
use std::ffi::OsString;
use std::path::Path;

/// What a node stands for in the snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    Mount(MountIndex),
    /// What all the mounts of one file system share; by the mount that best reaches it.
    Filesystem(MountIndex),
    /// A superblock with no mount in sight: unmounted lazily, frozen, or in another namespace.
    HiddenSuperblock(SuperblockIndex),
    Swap(SwapIndex),
    Device(DeviceIndex),
    Process(ProcessIndex),
    /// What sync(2) works on: every file system, also those that /proc and /sys do not show.
    AllFilesystems,
}

/// Why one node, the holder, must go before another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dependency {
    /// The holder is mounted on it.
    MountedOn,
    /// The holder is a mount that hides it.
    Covers,
    /// The holder's data lives in it.
    Uses,
    /// The same, but inferred from a path, which may be wrong.
    UsesPath,
    /// The holder is a process that has it open.
    Opens,
    /// The holder does not work without this process.
    ServedBy,
}

impl Dependency {
    pub fn carries_data(self) -> bool {
        matches!(self, Self::Uses | Self::UsesPath)
    }

    /// Whether moving the holder elsewhere ends it.
    pub fn is_by_mount_point(self) -> bool {
        matches!(self, Self::MountedOn | Self::Covers)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    /// The node at the other end.
    pub node: NodeId,
    pub kind: Dependency,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub item: Item,
    /// What this node holds: each must wait for it.
    pub holds: Vec<Edge>,
    pub kept: bool,
}

#[derive(Debug)]
pub struct Graph {
    pub snapshot: Snapshot,
    pub tree: MountTree,
    pub keep: Keep,
    pub nodes: IndexVec<NodeId, Node>,
    /// The node of each mount; `None` for one that is unmounted with its parent.
    pub mount_nodes: IndexVec<MountIndex, Option<NodeId>>,
    /// The node of [`Item::AllFilesystems`].
    pub all_filesystems: NodeId,
}

/// The graph's edges, reversed.
pub struct Holders(IndexVec<NodeId, Vec<Edge>>);

impl Holders {
    pub fn of(&self, node: NodeId) -> &[Edge] {
        &self.0[node]
    }

    /// Marks `seeds` and all that hold them through edges that pass `follow`.
    pub fn above(
        &self,
        seeds: impl IntoIterator<Item = NodeId>,
        follow: impl Fn(Dependency) -> bool,
    ) -> IndexVec<NodeId, bool> {
        reachable(self.0.len(), seeds, |node| self.of(node), |edge| follow(edge.kind))
    }
}

impl Graph {
    pub fn new(snapshot: Snapshot, keep: Keep) -> Self {
        build::build(snapshot, keep)
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        (0..self.nodes.len()).map(NodeId::new)
    }

    /// A table with `value` for each node.
    pub fn per_node<T: Clone>(&self, value: T) -> IndexVec<NodeId, T> {
        index_vec![value; self.nodes.len()]
    }

    /// What `node` holds through edges that pass `follow`.
    pub fn dependencies_of(
        &self,
        node: NodeId,
        follow: impl Fn(Dependency) -> bool,
    ) -> impl Iterator<Item = NodeId> {
        self.nodes[node].holds.iter().filter(move |edge| follow(edge.kind)).map(|edge| edge.node)
    }

    /// What the data of `node` lives in, one level down.
    pub fn lower(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.dependencies_of(node, Dependency::carries_data)
    }

    pub fn holders(&self) -> Holders {
        let mut holders = self.per_node(Vec::new());
        for (holder, node) in self.nodes.iter_enumerated() {
            for edge in &node.holds {
                holders[edge.node].push(Edge { node: holder, kind: edge.kind });
            }
        }
        Holders(holders)
    }

    /// Marks `seeds` and all that they hold through edges that pass `follow`.
    pub fn below(
        &self,
        seeds: impl IntoIterator<Item = NodeId>,
        follow: impl Fn(Dependency) -> bool,
    ) -> IndexVec<NodeId, bool> {
        reachable(self.nodes.len(), seeds, |node| &self.nodes[node].holds, |edge| follow(edge.kind))
    }

    /// [`Graph::below`] for one node, as a list that begins with it.
    pub fn list_below(&self, top: NodeId, follow: impl Fn(Dependency) -> bool) -> Vec<NodeId> {
        let mut found = vec![top];
        let mut next = 0;
        while let Some(&node) = found.get(next) {
            for held in self.dependencies_of(node, &follow) {
                if !found.contains(&held) {
                    found.push(held);
                }
            }
            next += 1;
        }
        found
    }

    pub fn device(&self, node: NodeId) -> Option<&Device> {
        match self.nodes[node].item {
            Item::Device(index) => Some(&self.snapshot.devices[index]),
            _ => None,
        }
    }

    pub fn devices(&self) -> impl Iterator<Item = (NodeId, &Device)> {
        self.ids().filter_map(|node| Some((node, self.device(node)?)))
    }

    pub fn process(&self, node: NodeId) -> Option<&Process> {
        match self.nodes[node].item {
            Item::Process(index) => Some(&self.snapshot.processes[index]),
            _ => None,
        }
    }

    pub fn mount_index(&self, node: NodeId) -> Option<MountIndex> {
        match self.nodes[node].item {
            Item::Mount(index) => Some(index),
            _ => None,
        }
    }

    /// The file system of a mount that is not of memory.
    pub fn filesystem_of(&self, node: NodeId) -> Option<NodeId> {
        self.mount_index(node).and_then(|_| self.lower(node).next())
    }

    /// The nodes of a mount's parent, its parent, and so on.
    pub fn parent_mounts(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let parent = self.mount_index(node).and_then(|index| self.tree.parent[index]);
        std::iter::successors(parent, |&index| self.tree.parent[index])
            .filter_map(|index| self.mount_nodes[index])
    }

    pub fn backing(&self, node: NodeId) -> Option<Backing> {
        match self.nodes[node].item {
            Item::Mount(index) | Item::Filesystem(index) => {
                Some(Backing::of(&self.snapshot.mounts[index]))
            }
            _ => None,
        }
    }

    pub fn has_server(&self, node: NodeId) -> bool {
        self.backing(node).is_some_and(Backing::has_server)
    }

    /// Whether a process, a loop device or the like holds a file system or one of its mounts.
    pub fn has_writer(&self, holders: &Holders, filesystem: NodeId) -> bool {
        let may_write = |edge: &Edge| {
            !edge.kind.is_by_mount_point() && self.process(edge.node).is_none_or(|it| !it.is_dying)
        };
        holders.of(filesystem).iter().any(|edge| match self.mount_index(edge.node) {
            Some(_) => holders.of(edge.node).iter().any(may_write),
            None => may_write(edge),
        })
    }

    /// The node's identity from one snapshot to the next.
    pub fn key(&self, node: NodeId) -> ResourceKey {
        let snapshot = &self.snapshot;
        match self.nodes[node].item {
            Item::Mount(index) => ResourceKey::Mount(snapshot.mounts[index].id),
            Item::Filesystem(index) => ResourceKey::Filesystem(snapshot.mounts[index].filesystem),
            Item::HiddenSuperblock(index) => {
                ResourceKey::Detached(snapshot.superblocks[index].devices[0])
            }
            Item::Swap(index) => ResourceKey::Swap(snapshot.swaps[index].path.clone().into()),
            Item::Device(index) => ResourceKey::Device(snapshot.devices[index].number),
            Item::Process(index) => ResourceKey::Process(snapshot.processes[index].pid),
            Item::AllFilesystems => ResourceKey::AllFilesystems,
        }
    }

    /// How the node is named to a person.
    pub fn resource(&self, node: NodeId) -> Resource {
        let snapshot = &self.snapshot;
        let point_of = |mount: &super::mountinfo::Mount| {
            let former = snapshot.former_points.iter().find(|(id, _)| *id == mount.id);
            former.map_or_else(|| show(original(&mount.point)), |(_, point)| show(point))
        };
        let (kind, name) = match self.nodes[node].item {
            Item::Mount(index) => (ResourceKind::Mount, point_of(&snapshot.mounts[index])),
            Item::Filesystem(index) => {
                let mount = &snapshot.mounts[index];
                let point = point_of(mount);
                (ResourceKind::Filesystem, format!("{} on {point}", show(&mount.fstype)))
            }
            Item::HiddenSuperblock(index) => {
                let device = self.lower(node).next().map(|device| self.resource(device).name);
                let fstype = snapshot.superblocks[index].fstype;
                (ResourceKind::Filesystem, format!("{fstype} on {}", device.unwrap_or_default()))
            }
            Item::Swap(index) => (ResourceKind::Swap, show(original(&snapshot.swaps[index].path))),
            Item::Device(index) => {
                let device = &snapshot.devices[index];
                let name = match &device.kind {
                    DeviceKind::Dm { name, .. } => name.clone(),
                    _ => OsString::from(&device.name),
                };
                (device.resource_kind(), show(name))
            }
            Item::Process(index) => {
                let process = &snapshot.processes[index];
                (ResourceKind::Process, format!("{} ({})", process.pid, process.name))
            }
            Item::AllFilesystems => (ResourceKind::SyncAll, "of all file systems".to_owned()),
        };
        Resource { kind, name }
    }

    pub(super) fn why_pivot(&self) -> Option<String> {
        ["/", "/usr"].into_iter().find_map(|directory| {
            let mount = self.tree.containing(Path::new(directory))?;
            let below = self.below(self.mount_nodes[mount], Dependency::carries_data);
            let mut nodes = self.ids().filter(|&node| below[node]);
            let reason = nodes.find_map(|node| match self.nodes[node].item {
                Item::Device(index) => {
                    let device = &self.snapshot.devices[index];
                    (device.is_assembled() || device.is_remote())
                        .then(|| self.resource(node).to_string())
                }
                Item::Filesystem(index) => {
                    let mount = &self.snapshot.mounts[index];
                    // An overlay's layers are often out of sight, and a pool outlives its mounts.
                    (Backing::of(mount) != Backing::Block || mount.fstype == "zfs")
                        .then(|| show(&mount.fstype))
                }
                _ => None,
            })?;
            Some(format!("{directory} is on {reason}"))
        })
    }
}

/// Marks `seeds` and every node that `edges` which pass `follow` lead to.
fn reachable<'a>(
    count: usize,
    seeds: impl IntoIterator<Item = NodeId>,
    edges: impl Fn(NodeId) -> &'a [Edge],
    follow: impl Fn(&Edge) -> bool,
) -> IndexVec<NodeId, bool> {
    let mut marked = index_vec![false; count];
    let mut open: Vec<NodeId> = seeds.into_iter().collect();
    while let Some(node) = open.pop() {
        if !std::mem::replace(&mut marked[node], true) {
            open.extend(edges(node).iter().filter(|edge| follow(edge)).map(|edge| edge.node));
        }
    }
    marked
}
