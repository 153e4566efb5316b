//! What a step can be waiting for, and where its progress shows.

use super::Plan;
use crate::storage::{Backing, DaemonRole, Dependency, Item, NodeId, Step};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct IoPath {
    /// The block devices that its requests pass through, from the top down.
    pub devices: Vec<NodeId>,
    /// The network and FUSE file systems whose server it needs an answer from.
    pub servers: Vec<NodeId>,
    /// The step writes to disks that the graph does not show, as ZFS does.
    pub has_unseen_disks: bool,
    /// The processes that work for it: the one that it kills, or FUSE daemons.
    pub processes: Vec<i32>,
}

impl IoPath {
    pub fn has_server(&self) -> bool {
        !self.servers.is_empty()
    }
}

impl Plan {
    pub fn io_path(&self, step: &Step) -> IoPath {
        let graph = &self.graph;
        let follow = |kind: Dependency| kind.carries_data() || kind == Dependency::Opens;
        let nodes = graph.list_below(step.node, follow);
        let is_on_unseen_disks = |&node: &NodeId| {
            matches!(graph.nodes[node].item, Item::Filesystem(_))
                && !graph.has_server(node)
                && graph.lower(node).next().is_none()
        };
        // The path lookup of a mount point asks every server on the way.
        let walked = graph.parent_mounts(step.node).filter(|&parent| graph.has_server(parent));
        let served: Vec<NodeId> =
            nodes.iter().copied().filter(|&node| graph.has_server(node)).chain(walked).collect();
        let mut processes = Vec::new();
        if let Some(pid) = step.operation.target() {
            processes.push(pid);
        } else if served.iter().any(|&node| graph.backing(node) == Some(Backing::Fuse)) {
            // The kernel does not say which daemon serves which mount.
            let daemons = graph.snapshot.processes.iter();
            let daemons = daemons.filter(|process| process.role == Some(DaemonRole::Fuse));
            processes.extend(daemons.map(|process| process.pid));
        }
        IoPath {
            servers: served.iter().map(|&node| graph.filesystem_of(node).unwrap_or(node)).collect(),
            has_unseen_disks: nodes.iter().any(is_on_unseen_disks),
            devices: nodes.into_iter().filter(|&node| graph.device(node).is_some()).collect(),
            processes,
        }
    }
}
