//! Turns a snapshot into nodes and edges.

use super::{Graph, Hold, Item, Keep, Node};
use crate::storage::mount_tree::MountTree;
use crate::storage::mountinfo::Mount;
use crate::storage::roots::{Fate, fates};
use crate::storage::{Backing, DeviceKind, DeviceNumber, Duty, Process, Snapshot};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub fn build(snapshot: Snapshot, keep: Keep) -> Graph {
    let tree = MountTree::new(&snapshot.mounts);
    let mut builder = Builder {
        snapshot: &snapshot,
        tree: &tree,
        keep,
        nodes: Vec::new(),
        mounts: Vec::new(),
        filesystems: BTreeMap::new(),
        devices: HashMap::new(),
    };
    builder.add_mounts();
    builder.add_devices();
    builder.add_filesystems();
    builder.add_hidden_filesystems();
    builder.link_unseen_layers();
    builder.add_swaps();
    builder.add_processes();
    let Builder { nodes, mounts: mount_nodes, .. } = builder;
    let mut graph = Graph { snapshot, tree, keep, nodes, mount_nodes };
    let seeds = (0..graph.nodes.len()).filter(|&node| graph.nodes[node].kept);
    let kept = graph.below(seeds, |_| true);
    graph.nodes.iter_mut().zip(kept).for_each(|(node, kept)| node.kept = kept);
    graph
}

struct Builder<'a> {
    snapshot: &'a Snapshot,
    tree: &'a MountTree,
    keep: Keep,
    nodes: Vec<Node>,
    mounts: Vec<Option<usize>>,
    filesystems: BTreeMap<DeviceNumber, usize>,
    devices: HashMap<DeviceNumber, usize>,
}

impl Builder<'_> {
    fn add(&mut self, item: Item) -> usize {
        self.nodes.push(Node { item, holds: Vec::new(), kept: false });
        self.nodes.len() - 1
    }

    fn link(&mut self, holder: usize, held: Option<usize>, hold: Hold) {
        let holds = &mut self.nodes[holder].holds;
        if let Some(held) = held.filter(|&held| held != holder && !holds.contains(&(held, hold))) {
            holds.push((held, hold));
        }
    }

    fn link_device(&mut self, holder: usize, device: DeviceNumber) {
        self.link(holder, self.devices.get(&device).copied(), Hold::Uses);
    }

    /// A mount of memory is detached whoever uses it, so only the others are held.
    fn storage_mount(&self, index: usize) -> Option<usize> {
        self.mounts[index].filter(|_| Backing::of(&self.snapshot.mounts[index]) != Backing::Memory)
    }

    fn mount_under(&self, path: &Path) -> Option<usize> {
        self.storage_mount(self.tree.containing(path)?)
    }

    fn add_mounts(&mut self) {
        for (index, fate) in fates(self.snapshot, self.tree, self.keep).into_iter().enumerate() {
            let node = (fate != Fate::Folded).then(|| self.add(Item::Mount(index)));
            self.mounts.push(node);
            if let Some(node) = node {
                self.nodes[node].kept = fate == Fate::Kept;
            }
        }
        for index in 0..self.mounts.len() {
            let Some(node) = self.mounts[index] else { continue };
            self.link(
                node,
                self.tree.parent[index].and_then(|parent| self.mounts[parent]),
                Hold::StandsOn,
            );
            if let Some(cover) = self.tree.cover[index].and_then(|cover| self.mounts[cover]) {
                self.nodes[cover].holds.push((node, Hold::Covers));
            }
        }
    }

    fn add_devices(&mut self) {
        let devices = &self.snapshot.devices;
        for (index, device) in devices.iter().enumerate() {
            let node = self.add(Item::Device(index));
            self.devices.insert(device.number, node);
        }
        for device in devices {
            let node = self.devices[&device.number];
            device.lower.iter().for_each(|&lower| self.link_device(node, lower));
            match &device.kind {
                DeviceKind::Loop { file } => {
                    // The file may be a block device's node.
                    let in_dev = file.starts_with("/dev") || file.starts_with("/oldroot/dev");
                    match devices
                        .iter()
                        .take_while(|_| in_dev)
                        .find(|lower| file.ends_with(&lower.name))
                    {
                        Some(lower) => self.link_device(node, lower.number),
                        None => self.link(node, self.mount_under(file), Hold::UsesPath),
                    }
                }
                DeviceKind::Md { container: Some(name) } => {
                    if let Some(container) = devices.iter().find(|other| other.name == *name) {
                        self.link_device(node, container.number);
                    }
                }
                _ => {}
            }
        }
    }

    fn add_filesystems(&mut self) {
        let snapshot = self.snapshot;
        let tree = self.tree;
        let rank = |index: usize| {
            (tree.is_reachable(index), snapshot.mounts[index].root.as_os_str() == "/")
        };
        for (index, mount) in snapshot.mounts.iter().enumerate() {
            let Some(mount_node) = self.storage_mount(index) else { continue };
            let node = match self.filesystems.get(&mount.filesystem) {
                Some(&node) => node,
                None => self.add_filesystem(index, mount),
            };
            if matches!(self.nodes[node].item, Item::Filesystem(best) if rank(index) > rank(best)) {
                self.nodes[node].item = Item::Filesystem(index);
            }
            self.link(mount_node, Some(node), Hold::Uses);
        }
        for &(filesystem, device) in &snapshot.named_devices {
            let Some(&node) = self.filesystems.get(&filesystem) else { continue };
            self.link_device(node, device);
            let pools = snapshot.superblocks.iter().filter(|pool| pool.devices.contains(&device));
            pools.flat_map(|pool| &pool.devices).for_each(|&member| self.link_device(node, member));
        }
        for node in self.filesystems.values().copied().collect::<Vec<_>>() {
            self.link_layers(node);
        }
    }

    fn add_filesystem(&mut self, index: usize, mount: &Mount) -> usize {
        let node = self.add(Item::Filesystem(index));
        self.filesystems.insert(mount.filesystem, node);
        self.link_device(node, mount.filesystem);
        node
    }

    /// An overlay holds the file systems of its layers, by paths as old as its mount.
    fn link_layers(&mut self, node: usize) {
        let Item::Filesystem(index) = self.nodes[node].item else { return };
        let mount = &self.snapshot.mounts[index];
        if mount.fstype != "overlay" {
            return;
        }
        let old_root: &[u8] = if self.keep == Keep::ShutdownRoot { b"/oldroot" } else { b"" };
        for list in
            ["lowerdir", "lowerdir+", "upperdir"].iter().flat_map(|name| mount.option_values(name))
        {
            for layer in list.split(|&byte| byte == b':').filter(|layer| layer.starts_with(b"/")) {
                let found =
                    self.tree.containing(Path::new(OsStr::from_bytes(&[old_root, layer].concat())));
                let filesystem = found.and_then(|found| {
                    self.filesystems.get(&self.snapshot.mounts[found].filesystem)
                });
                self.link(node, filesystem.copied(), Hold::UsesPath);
            }
        }
    }

    fn add_hidden_filesystems(&mut self) {
        let used = |&node: &usize| self.nodes[node].holds.iter().map(|edge| edge.0);
        let mounted: HashSet<usize> = self.filesystems.values().flat_map(used).collect();
        for (index, superblock) in self.snapshot.superblocks.iter().enumerate() {
            let mut devices =
                superblock.devices.iter().filter_map(|device| self.devices.get(device)).peekable();
            if devices.peek().is_some() && !devices.any(|device| mounted.contains(device)) {
                let node = self.add(Item::Hidden(index));
                self.filesystems.entry(superblock.devices[0]).or_insert(node);
                superblock.devices.iter().for_each(|&device| self.link_device(node, device));
            }
        }
    }

    /// The layers of a running overlay root were mounted where we cannot look: any hidden file
    /// system may be one, and trying to release it would only cost time.
    fn link_unseen_layers(&mut self) {
        let root = self.tree.containing(Path::new("/")).map(|index| &self.snapshot.mounts[index]);
        let overlay =
            root.filter(|root| root.fstype == "overlay" && self.keep == Keep::RunningRoot);
        let Some(&overlay) = overlay.and_then(|root| self.filesystems.get(&root.filesystem)) else {
            return;
        };
        for node in 0..self.nodes.len() {
            if matches!(self.nodes[node].item, Item::Hidden(_)) {
                self.link(overlay, Some(node), Hold::UsesPath);
            }
        }
    }

    fn add_swaps(&mut self) {
        for (index, swap) in self.snapshot.swaps.iter().enumerate() {
            let node = self.add(Item::Swap(index));
            match swap.device {
                Some(device) => self.link_device(node, device),
                None => self.link(node, self.mount_under(&swap.path), Hold::UsesPath),
            }
        }
    }

    fn add_processes(&mut self) {
        if self.snapshot.processes.is_empty() {
            return;
        }
        let by_id: HashMap<u32, usize> =
            self.snapshot.mounts.iter().zip(0..).map(|(mount, index)| (mount.id, index)).collect();
        let storage = 0..self.nodes.len();
        for (index, process) in self.snapshot.processes.iter().enumerate() {
            let node = self.add(Item::Process(index));
            let outlives_engine =
                process.spared || matches!(process.duty, Some(Duty::Mdmon | Duty::Transport));
            self.nodes[node].kept = self.keep == Keep::RunningRoot && outlives_engine;
            if process.spared || process.duty.is_some() {
                for served in storage.clone() {
                    if self.may_serve(process, self.nodes[served].item) {
                        self.link(served, Some(node), Hold::ServedBy);
                    }
                }
            }
            for id in &process.mounts {
                self.link(
                    node,
                    by_id.get(id).and_then(|&mount| self.storage_mount(mount)),
                    Hold::Opens,
                );
            }
            for filesystem in &process.filesystems {
                self.link(node, self.filesystems.get(filesystem).copied(), Hold::Opens);
            }
            for device in self
                .snapshot
                .devices
                .iter()
                .filter(|device| process.devices.contains(&device.number))
            {
                let is_its_own = self.is_bound_to(process, &device.kind);
                let device = Some(self.devices[&device.number]).filter(|_| !is_its_own);
                self.link(node, device, Hold::Opens);
            }
            if process.duty == Some(Duty::Mdmon) {
                self.link_containers(node);
            }
        }
    }

    /// mdmon goes after the members and before their container.
    fn link_containers(&mut self, mdmon: usize) {
        let devices = &self.snapshot.devices;
        for device in devices {
            let is_member = |member: &DeviceKind| matches!(member, DeviceKind::Md { container: Some(name) } if *name == device.name);
            if devices.iter().any(|member| is_member(&member.kind)) {
                self.link(mdmon, Some(self.devices[&device.number]), Hold::Opens);
            }
        }
    }

    fn is_bound_to(&self, process: &Process, device: &DeviceKind) -> bool {
        match device {
            DeviceKind::Nbd { server } => *server == Some(process.pid),
            DeviceKind::Md { container } => {
                container.is_some() && process.duty == Some(Duty::Mdmon)
            }
            _ => false,
        }
    }

    /// The kernel does not say which daemon answers for what, so a doubt counts as yes.
    fn may_serve(&self, process: &Process, item: Item) -> bool {
        let may_carry = process.duty == Some(Duty::Transport)
            || (process.spared && process.duty != Some(Duty::Mdmon));
        match item {
            Item::Filesystem(index) => match Backing::of(&self.snapshot.mounts[index]) {
                Backing::Fuse => process.duty == Some(Duty::Fuse),
                Backing::Network => may_carry,
                _ => false,
            },
            Item::Device(index) => {
                let device = &self.snapshot.devices[index];
                self.is_bound_to(process, &device.kind) || (may_carry && device.is_remote())
            }
            _ => false,
        }
    }
}
