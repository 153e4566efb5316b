//! What would block a shutdown or cost it time.

use crate::gate::{Gate, USUAL_GRACE, Wait};
use crate::options::Options;
use crate::storage::{Backing, Dependency, Device, DeviceNumber, Graph, Item, NodeId, Process};
use std::collections::HashSet;

const MAX_NAMES: usize = 3;

pub struct Concerns<'a> {
    graph: &'a Graph,
    frozen: &'a HashSet<DeviceNumber>,
    servers: HashSet<NodeId>,
    gate: Gate,
}

impl<'a> Concerns<'a> {
    pub fn new(graph: &'a Graph, frozen: &'a HashSet<DeviceNumber>, options: &Options) -> Self {
        let edges = graph.nodes.iter().flat_map(|node| &node.holds);
        let servers =
            edges.filter(|edge| edge.kind == Dependency::ServedBy).map(|edge| edge.node).collect();
        Self { graph, frozen, servers, gate: Gate::new(options, USUAL_GRACE) }
    }

    fn cost(&self, wait: Wait) -> String {
        match self.gate.longest(wait) {
            Some(limit) => format!("costs up to {} s", limit.as_secs_f32()),
            None => "has no time limit".to_owned(),
        }
    }

    pub fn of(&self, node: NodeId) -> Option<String> {
        let snapshot = &self.graph.snapshot;
        match self.graph.nodes[node].item {
            Item::Mount(index) => {
                let mount = &snapshot.mounts[index];
                match Backing::of(mount) {
                    _ if self.frozen.contains(&mount.filesystem) => {
                        Some("frozen: writers, the init too, wait until it is thawed".into())
                    }
                    Backing::Network => {
                        Some(format!("network: a dead server {}", self.cost(Wait::FileServer)))
                    }
                    Backing::Fuse => {
                        Some(format!("FUSE: a stuck daemon {}", self.cost(Wait::FuseDaemon)))
                    }
                    _ => None,
                }
            }
            Item::HiddenSuperblock(_) => {
                Some("open with no mount in sight: detached, or in another namespace".into())
            }
            Item::Device(index) => self.of_device(&snapshot.devices[index]),
            Item::Process(index) => self.of_process(node, &snapshot.processes[index]),
            Item::Filesystem(_) | Item::Swap(_) | Item::AllFilesystems => None,
        }
    }

    fn of_device(&self, device: &Device) -> Option<String> {
        if device.is_suspended() {
            Some("suspended: all I/O to it, the init's too, waits until it is resumed".into())
        } else {
            device
                .is_remote()
                .then(|| format!("remote: a dead server {}", self.cost(Wait::BlockDevice)))
        }
    }

    fn of_process(&self, node: NodeId, process: &Process) -> Option<String> {
        let graph = self.graph;
        let open = graph.nodes[node].holds.iter().filter(|edge| edge.kind == Dependency::Opens);
        let mut names: Vec<String> =
            open.map(|edge| graph.resource(super::shown_as(graph, edge.node)).name).collect();
        names.sort();
        names.dedup();
        let holds = crate::text::list(&names, MAX_NAMES);
        match (self.servers.contains(&node), names.is_empty()) {
            (true, true) => Some("may serve storage".into()),
            (true, false) => Some(format!("may serve storage, and holds {holds}")),
            (false, false) if process.spared => {
                Some(format!("spared by the init, and holds {holds}"))
            }
            (false, _) => None,
        }
    }
}
