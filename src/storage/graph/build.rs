//! Turns a snapshot into nodes and edges.

use super::{Dependency, Edge, Graph, Item, Keep, Node, reachable};
use crate::storage::dispositions::{Disposition, dispositions};
use crate::storage::mount_tree::MountTree;
use crate::storage::mountinfo::Mount;
use crate::storage::{
    Backing, DaemonRole, DeviceKind, DeviceNumber, MountIndex, NodeId, Process, Snapshot,
};
use index_vec::IndexVec;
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
        nodes: IndexVec::new(),
        mounts: IndexVec::new(),
        filesystems: BTreeMap::new(),
        devices: HashMap::new(),
    };
    builder.add_mounts();
    builder.add_devices();
    builder.link_snapshots();
    builder.add_filesystems();
    builder.add_detached_filesystems();
    builder.link_loop_files();
    builder.link_unseen_layers();
    builder.add_swaps();
    builder.add_processes();
    let all_filesystems = builder.add(Item::AllFilesystems);
    let Builder { nodes, mounts: mount_nodes, .. } = builder;
    let mut graph = Graph { snapshot, tree, keep, nodes, mount_nodes, all_filesystems };
    let seeds = |is_process: bool| {
        let kept = graph.ids().filter(|&node| graph.nodes[node].kept);
        Vec::from_iter(kept.filter(|&node| graph.process(node).is_some() == is_process))
    };
    let for_mounts = graph.below(seeds(false), |_| true);
    // A FUSE daemon gets its SIGTERM even if a spared process holds its mount, as under systemd:
    // after the engine it would find the file system that it saves to read-only.
    let follows = |edge: &Edge| {
        graph.process(edge.node).is_none_or(|process| process.role != Some(DaemonRole::Fuse))
    };
    let for_processes =
        reachable(graph.nodes.len(), seeds(true), |node| &graph.nodes[node].holds, follows);
    for node in graph.ids() {
        graph.nodes[node].kept = for_mounts[node] || for_processes[node];
    }
    graph
}

struct Builder<'a> {
    snapshot: &'a Snapshot,
    tree: &'a MountTree,
    keep: Keep,
    nodes: IndexVec<NodeId, Node>,
    mounts: IndexVec<MountIndex, Option<NodeId>>,
    filesystems: BTreeMap<DeviceNumber, NodeId>,
    devices: HashMap<DeviceNumber, NodeId>,
}

impl Builder<'_> {
    fn add(&mut self, item: Item) -> NodeId {
        self.nodes.push(Node { item, holds: Vec::new(), kept: false })
    }

    fn link(&mut self, holder: NodeId, held: Option<NodeId>, kind: Dependency) {
        let holds = &mut self.nodes[holder].holds;
        let edge = held.filter(|&held| held != holder).map(|node| Edge { node, kind });
        if let Some(edge) = edge.filter(|edge| !holds.contains(edge)) {
            holds.push(edge);
        }
    }

    fn link_device(&mut self, holder: NodeId, device: DeviceNumber) {
        self.link(holder, self.devices.get(&device).copied(), Dependency::Uses);
    }

    /// `None` for tmpfs, proc and the like: they get MNT_DETACH even when busy, so their users need
    /// no edge.
    fn storage_mount(&self, index: MountIndex) -> Option<NodeId> {
        self.mounts[index].filter(|_| Backing::of(&self.snapshot.mounts[index]) != Backing::Memory)
    }

    fn mount_under(&self, path: &Path) -> Option<NodeId> {
        self.storage_mount(self.tree.containing(path)?)
    }

    fn add_mounts(&mut self) {
        for (index, disposition) in
            dispositions(self.snapshot, self.tree, self.keep).into_iter_enumerated()
        {
            let node =
                (disposition != Disposition::WithParent).then(|| self.add(Item::Mount(index)));
            self.mounts.push(node);
            if let Some(node) = node {
                self.nodes[node].kept = disposition == Disposition::Kept;
            }
        }
        for index in self.mounts.indices() {
            let Some(node) = self.mounts[index] else { continue };
            self.link(
                node,
                self.tree.parent[index].and_then(|parent| self.mounts[parent]),
                Dependency::MountedOn,
            );
            if let Some(cover) = self.tree.cover[index].and_then(|cover| self.mounts[cover]) {
                self.nodes[cover].holds.push(Edge { node, kind: Dependency::Covers });
            }
        }
    }

    fn add_devices(&mut self) {
        let devices = &self.snapshot.devices;
        for (index, device) in devices.iter_enumerated() {
            let node = self.add(Item::Device(index));
            self.devices.insert(device.number, node);
        }
        for device in devices {
            let node = self.devices[&device.number];
            device.lower.iter().for_each(|&lower| self.link_device(node, lower));
            if let DeviceKind::Md { container: Some(name), .. } = &device.kind {
                let container = devices.iter().find(|other| other.name == *name);
                container.into_iter().for_each(|it| self.link_device(node, it.number));
            }
        }
    }

    /// A write to an LVM origin first copies the old data to each snapshot that is active. One that
    /// is removed sooner would be corrupted by that write. Both lie on the origin's `-real` volume.
    fn link_snapshots(&mut self) {
        let devices = &self.snapshot.devices;
        let named = |suffix| -> HashSet<DeviceNumber> {
            devices.iter().filter(|it| it.has_suffix(suffix)).map(|it| it.number).collect()
        };
        let (reals, cows) = (named("-real"), named("-cow"));
        for real in reals {
            let users = devices.iter().filter(|it| it.lower.contains(&real));
            let (snapshots, origins): (Vec<_>, Vec<_>) =
                users.partition(|it| it.lower.iter().any(|lower| cows.contains(lower)));
            for origin in origins {
                let origin = self.devices[&origin.number];
                snapshots.iter().for_each(|snapshot| self.link_device(origin, snapshot.number));
            }
        }
    }

    fn link_loop_files(&mut self) {
        let snapshot = self.snapshot;
        let numbers: HashMap<_, _> = snapshot.loop_filesystems.iter().copied().collect();
        for device in &snapshot.devices {
            let DeviceKind::Loop { file } = &device.kind else { continue };
            let node = self.devices[&device.number];
            // The file may be a block device's node.
            let in_dev = file.starts_with("/dev") || file.starts_with("/oldroot/dev");
            let mut candidates = snapshot.devices.iter().take_while(|_| in_dev);
            if let Some(lower) = candidates.find(|lower| file.ends_with(&lower.name)) {
                self.link_device(node, lower.number);
                continue;
            }
            let named = self.tree.containing(file).map(|index| snapshot.mounts[index].filesystem);
            match numbers.get(&device.number).filter(|&&number| Some(number) != named) {
                // A detached vfat or ntfs3 has no node, so its device stands for it.
                Some(number) if !number.is_anonymous() => {
                    let host = self.filesystems.get(number).or(self.devices.get(number));
                    self.link(node, host.copied(), Dependency::UsesPath);
                }
                other => {
                    self.link(node, self.mount_under(file), Dependency::UsesPath);
                    if other.is_some() {
                        self.link_detached_btrfs(node);
                    }
                }
            }
        }
    }

    /// Each subvolume has a number of its own that nothing in /sys shows (`btrfs_getattr`), so a file
    /// with an unknown number may be on any detached btrfs that does not lie on its loop device.
    fn link_detached_btrfs(&mut self, loop_device: NodeId) {
        for node in self.nodes.indices() {
            let Item::HiddenSuperblock(index) = self.nodes[node].item else { continue };
            let below =
                || reachable(self.nodes.len(), [node], |it| &self.nodes[it].holds, |_| true);
            if self.snapshot.superblocks[index].fstype == "btrfs" && !below()[loop_device] {
                self.link(loop_device, Some(node), Dependency::UsesPath);
            }
        }
    }

    fn add_filesystems(&mut self) {
        let snapshot = self.snapshot;
        let tree = self.tree;
        let rank = |index: MountIndex| {
            (tree.is_reachable(index), snapshot.mounts[index].root.as_os_str() == "/")
        };
        for (index, mount) in snapshot.mounts.iter_enumerated() {
            let Some(mount_node) = self.storage_mount(index) else { continue };
            let node = match self.filesystems.get(&mount.filesystem) {
                Some(&node) => node,
                None => self.add_filesystem(index, mount),
            };
            if matches!(self.nodes[node].item, Item::Filesystem(best) if rank(index) > rank(best)) {
                self.nodes[node].item = Item::Filesystem(index);
            }
            self.link(mount_node, Some(node), Dependency::Uses);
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

    fn add_filesystem(&mut self, index: MountIndex, mount: &Mount) -> NodeId {
        let node = self.add(Item::Filesystem(index));
        self.filesystems.insert(mount.filesystem, node);
        self.link_device(node, mount.filesystem);
        node
    }

    /// Links an overlay to its layers' file systems. `lowerdir` and `upperdir` are the paths that
    /// were given at mount time, and may be stale.
    fn link_layers(&mut self, node: NodeId) {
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
                self.link(node, filesystem.copied(), Dependency::UsesPath);
            }
        }
    }

    fn add_detached_filesystems(&mut self) {
        let used = |&node: &NodeId| self.nodes[node].holds.iter().map(|edge| edge.node);
        let mounted: HashSet<NodeId> = self.filesystems.values().flat_map(used).collect();
        for (index, superblock) in self.snapshot.superblocks.iter_enumerated() {
            let mut devices =
                superblock.devices.iter().filter_map(|device| self.devices.get(device)).peekable();
            if devices.peek().is_some() && !devices.any(|device| mounted.contains(device)) {
                let node = self.add(Item::HiddenSuperblock(index));
                self.filesystems.entry(superblock.devices[0]).or_insert(node);
                superblock.devices.iter().for_each(|&device| self.link_device(node, device));
            }
        }
    }

    /// The layers of a running overlay root were mounted where we cannot look: any detached file
    /// system may be one, and trying to release it would only cost time.
    fn link_unseen_layers(&mut self) {
        let root = self.tree.containing(Path::new("/")).map(|index| &self.snapshot.mounts[index]);
        let overlay =
            root.filter(|root| root.fstype == "overlay" && self.keep != Keep::ShutdownRoot);
        let Some(&overlay) = overlay.and_then(|root| self.filesystems.get(&root.filesystem)) else {
            return;
        };
        for node in self.nodes.indices() {
            if matches!(self.nodes[node].item, Item::HiddenSuperblock(_)) {
                self.link(overlay, Some(node), Dependency::UsesPath);
            }
        }
    }

    fn add_swaps(&mut self) {
        for (index, swap) in self.snapshot.swaps.iter_enumerated() {
            let node = self.add(Item::Swap(index));
            match swap.device {
                Some(device) => self.link_device(node, device),
                None => self.link(node, self.mount_under(&swap.path), Dependency::UsesPath),
            }
        }
    }

    fn add_processes(&mut self) {
        if self.snapshot.processes.is_empty() {
            return;
        }
        let by_id: HashMap<u32, MountIndex> = self
            .snapshot
            .mounts
            .iter_enumerated()
            .map(|(index, mount)| (mount.id, index))
            .collect();
        let storage = self.nodes.indices();
        for (index, process) in self.snapshot.processes.iter_enumerated() {
            let node = self.add(Item::Process(index));
            let outlives_engine = process.spared
                || matches!(process.role, Some(DaemonRole::Mdmon | DaemonRole::Transport));
            self.nodes[node].kept = self.keep == Keep::RunningRoot && outlives_engine;
            if process.spared || process.role.is_some() {
                for served in storage.clone() {
                    if self.may_serve(process, self.nodes[served].item) {
                        self.link(served, Some(node), Dependency::ServedBy);
                    }
                }
            }
            for id in &process.mounts {
                self.link(
                    node,
                    by_id.get(id).and_then(|&mount| self.storage_mount(mount)),
                    Dependency::Opens,
                );
            }
            for filesystem in &process.filesystems {
                self.link(node, self.filesystems.get(filesystem).copied(), Dependency::Opens);
            }
            for device in self
                .snapshot
                .devices
                .iter()
                .filter(|device| process.devices.contains(&device.number))
            {
                let is_its_own = self.is_bound_to(process, &device.kind);
                let device = Some(self.devices[&device.number]).filter(|_| !is_its_own);
                self.link(node, device, Dependency::Opens);
            }
            if process.role == Some(DaemonRole::Mdmon) {
                self.link_containers(node);
            }
        }
    }

    /// mdmon goes after the members and before their container.
    fn link_containers(&mut self, mdmon: NodeId) {
        let devices = &self.snapshot.devices;
        for device in devices {
            let is_member = |member: &DeviceKind| matches!(member, DeviceKind::Md { container: Some(name), .. } if *name == device.name);
            if devices.iter().any(|member| is_member(&member.kind)) {
                self.link(mdmon, Some(self.devices[&device.number]), Dependency::Opens);
            }
        }
    }

    fn is_bound_to(&self, process: &Process, device: &DeviceKind) -> bool {
        match device {
            DeviceKind::Nbd { server } => *server == Some(process.pid),
            DeviceKind::Md { container, .. } => {
                container.is_some() && process.role == Some(DaemonRole::Mdmon)
            }
            _ => false,
        }
    }

    /// The kernel does not say which daemon answers for what, so a doubt counts as yes.
    fn may_serve(&self, process: &Process, item: Item) -> bool {
        let may_carry = process.role == Some(DaemonRole::Transport)
            || (process.spared && process.role != Some(DaemonRole::Mdmon));
        match item {
            Item::Filesystem(index) => match Backing::of(&self.snapshot.mounts[index]) {
                Backing::Fuse => process.role == Some(DaemonRole::Fuse),
                Backing::Network | Backing::Unknown => may_carry,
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
