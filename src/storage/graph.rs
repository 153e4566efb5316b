//! One graph of what holds what, across mounts, swap, devices and processes.

mod build;

use super::aside::original;
use super::mount_tree::MountTree;
use super::{Backing, Device, DeviceKind, Key, Snapshot};
use crate::report::Resource;
use crate::text::show;
use std::ffi::OsString;
use std::path::Path;

/// What a teardown must leave standing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// The stage's view: only the root in RAM stays.
    ShutdownRoot,
    /// The engine's view: `/`, `/usr`, the spared processes and all that they hold.
    RunningRoot,
    /// A running system, seen as the stage will see it.
    Nothing,
}

/// A node. The numbers are indices into the snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Item {
    Mount(usize),
    /// What all the mounts of one file system share; by the mount that best reaches it.
    Filesystem(usize),
    /// A superblock with no mount in sight: detached lazily, frozen, or in another namespace.
    Hidden(usize),
    Swap(usize),
    Device(usize),
    Process(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hold {
    /// A mount stands on its parent.
    StandsOn,
    /// A mount hides another.
    Covers,
    /// The holder's data lives in what it holds.
    Uses,
    /// The same, but inferred from a path, which may be wrong.
    UsesPath,
    /// A process has it open.
    Opens,
    /// The holder does not work without this process.
    ServedBy,
}

impl Hold {
    pub fn carries_data(self) -> bool {
        matches!(self, Self::Uses | Self::UsesPath)
    }
}

#[derive(Clone, Debug)]
pub struct Node {
    pub item: Item,
    /// What this node holds: each must wait for it.
    pub holds: Vec<(usize, Hold)>,
    pub kept: bool,
}

#[derive(Debug)]
pub struct Graph {
    pub snapshot: Snapshot,
    pub tree: MountTree,
    pub keep: Keep,
    pub nodes: Vec<Node>,
    /// The node of each mount; `None` for one that goes with its parent.
    pub mount_nodes: Vec<Option<usize>>,
}

impl Graph {
    pub fn new(snapshot: Snapshot, keep: Keep) -> Self {
        build::build(snapshot, keep)
    }

    /// For each node, those that hold it.
    pub fn holders(&self) -> Vec<Vec<(usize, Hold)>> {
        let mut holders = vec![Vec::new(); self.nodes.len()];
        for (holder, node) in self.nodes.iter().enumerate() {
            for &(held, hold) in &node.holds {
                holders[held].push((holder, hold));
            }
        }
        holders
    }

    /// Marks `seeds` and all that they hold through edges that pass `follow`.
    pub fn below(
        &self,
        seeds: impl IntoIterator<Item = usize>,
        follow: impl Fn(Hold) -> bool,
    ) -> Vec<bool> {
        spread(self.nodes.len(), seeds, |node| &self.nodes[node].holds, follow)
    }

    pub fn device(&self, node: usize) -> Option<&Device> {
        match self.nodes[node].item {
            Item::Device(index) => Some(&self.snapshot.devices[index]),
            _ => None,
        }
    }

    pub fn backing(&self, node: usize) -> Option<Backing> {
        match self.nodes[node].item {
            Item::Mount(index) | Item::Filesystem(index) => {
                Some(Backing::of(&self.snapshot.mounts[index]))
            }
            _ => None,
        }
    }

    /// The node's identity from one snapshot to the next.
    pub fn key(&self, node: usize) -> Key {
        let snapshot = &self.snapshot;
        match self.nodes[node].item {
            Item::Mount(index) => Key::Mount(snapshot.mounts[index].id),
            Item::Filesystem(index) => Key::Filesystem(snapshot.mounts[index].filesystem),
            Item::Hidden(index) => Key::Hidden(snapshot.superblocks[index].devices[0]),
            Item::Swap(index) => Key::Swap(snapshot.swaps[index].path.clone().into()),
            Item::Device(index) => Key::Device(snapshot.devices[index].number),
            Item::Process(index) => Key::Process(snapshot.processes[index].pid),
        }
    }

    /// How the node is named to a person.
    pub fn resource(&self, node: usize) -> Resource {
        let snapshot = &self.snapshot;
        let (kind, name) = match self.nodes[node].item {
            Item::Mount(index) => ("mount", show(original(&snapshot.mounts[index].point))),
            Item::Filesystem(index) => {
                let mount = &snapshot.mounts[index];
                (
                    "filesystem",
                    format!("{} on {}", show(&mount.fstype), show(original(&mount.point))),
                )
            }
            Item::Hidden(index) => {
                let device =
                    self.nodes[node].holds.first().map(|&(device, _)| self.resource(device).name);
                (
                    "filesystem",
                    format!(
                        "{} on {}",
                        snapshot.superblocks[index].fstype,
                        device.unwrap_or_default()
                    ),
                )
            }
            Item::Swap(index) => ("swap", show(original(&snapshot.swaps[index].path))),
            Item::Device(index) => {
                let device = &snapshot.devices[index];
                let name = match &device.kind {
                    DeviceKind::Dm { name, .. } => name.clone(),
                    _ => OsString::from(&device.name),
                };
                (device.kind_name(), show(name))
            }
            Item::Process(index) => {
                let process = &snapshot.processes[index];
                ("process", format!("{} ({})", process.pid, process.name))
            }
        };
        Resource { kind: kind.to_owned(), name }
    }

    pub(super) fn why_pivot(&self) -> Option<String> {
        ["/", "/usr"].into_iter().find_map(|folder| {
            let mount = self.tree.containing(Path::new(folder))?;
            let below = self.below(self.mount_nodes[mount], Hold::carries_data);
            let mut nodes = (0..below.len()).filter(|&node| below[node]);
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
            Some(format!("{folder} is on {reason}"))
        })
    }
}

/// Marks `seeds` and every node that `edges` which pass `follow` lead to.
pub fn spread<'a>(
    count: usize,
    seeds: impl IntoIterator<Item = usize>,
    edges: impl Fn(usize) -> &'a Vec<(usize, Hold)>,
    follow: impl Fn(Hold) -> bool,
) -> Vec<bool> {
    let mut marked = vec![false; count];
    let mut open: Vec<usize> = seeds.into_iter().collect();
    while let Some(node) = open.pop() {
        if !std::mem::replace(&mut marked[node], true) {
            open.extend(edges(node).iter().filter(|edge| follow(edge.1)).map(|edge| edge.0));
        }
    }
    marked
}
