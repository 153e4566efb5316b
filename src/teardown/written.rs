//! What has been seen to be written out, on storage that may never answer again.
//!
//! A sync of a dead disk does not end even if it has nothing to write, since its last act is to flush
//! the disk's cache. So one that has got that far counts too.

use super::jobs::Job;
use crate::gate::Stake;
use crate::storage::mountinfo::Mount;
use crate::storage::{
    Backing, DaemonRole, Dependency, DeviceKind, DeviceNumber, Graph, Item, NodeId, Operation,
    Plan, StepKind,
};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

/// The kernel's function in which a sync waits once all its data is written.
pub const FLUSH: &str = "blkdev_issue_flush";

#[derive(Default)]
pub struct Written {
    /// The devices whose file system, or whose own page cache if they have none, is written out.
    devices: HashSet<DeviceNumber>,
    /// The plan of the last sync(2) that has ended. It says who could write then.
    sync_all: Option<Rc<Plan>>,
    /// A sync that began earlier shows nothing.
    since: Duration,
}

impl Written {
    /// For when a process or a hook may write again.
    pub fn forget(&mut self, now: Duration) {
        *self = Self { since: now, ..Self::default() };
    }

    /// `job` has ended well, or waits in [`FLUSH`].
    pub fn note(&mut self, job: &Job, has_ended: bool) {
        let (step, graph) = (job.step(), &job.plan.graph);
        let is_last = match &step.operation {
            _ if job.started.is_none_or(|started| started < self.since) => false,
            Operation::SyncAll if has_ended => return self.sync_all = Some(job.plan.clone()),
            Operation::SyncAll => false,
            // It claims the device and flushes it, as a last sync does.
            Operation::Remove { device, .. } => matches!(device.kind, DeviceKind::Nbd { .. }),
            _ => step.kind == StepKind::LastSync,
        };
        if is_last {
            let device =
                graph.device(step.node).or_else(|| graph.device(graph.lower(step.node).next()?));
            self.devices.extend(device.map(|device| device.number));
        }
    }

    pub fn has_synced_all(&self) -> bool {
        self.sync_all.is_some()
    }

    /// What failing the requests of `device` would cost.
    pub fn stake_on_device(&self, plan: &Plan, device: NodeId) -> Stake {
        let graph = &plan.graph;
        let holders = graph.holders();
        let is_above = holders.above([device], Dependency::carries_data);
        let is_written = |node: NodeId| match graph.nodes[node].item {
            Item::Device(index) => {
                let device = &graph.snapshot.devices[index];
                let holders = holders.of(node);
                // An array has its own state to write, and the others may have a cache.
                let passes_writes_on = match device.kind {
                    DeviceKind::Dm { .. } => device.is_multipath() || device.lower.len() < 2,
                    DeviceKind::Md { .. } | DeviceKind::Loop { .. } | DeviceKind::Bcache => false,
                    _ => true,
                };
                let is_inner = |node| graph.device(node).is_some();
                let has_only_devices =
                    !holders.is_empty() && holders.iter().all(|it| is_inner(it.node));
                passes_writes_on
                    && holders.iter().all(|it| graph.process(it.node).is_none_or(|it| it.is_dying))
                    && (has_only_devices || self.devices.contains(&device.number))
            }
            Item::Filesystem(_) | Item::HiddenSuperblock(_) => {
                graph.lower(node).count() == 1 && !graph.has_writer(&holders, node)
            }
            _ => true,
        };
        let is_mapping = graph.device(device).is_some_and(|it| it.is_dm());
        if !plan.is_quiet {
            Stake::Unwritten
        } else if graph.ids().filter(|&node| is_above[node]).all(is_written) {
            Stake::Nothing
        } else if is_mapping && graph.snapshot.processes.iter().all(|it| it.is_dying) {
            // Only a program can reinstate a path or extend a pool.
            Stake::GivenUp
        } else {
            Stake::Unwritten
        }
    }

    /// Whether the servers that `job` waits for have had all that was written to them.
    pub fn has_reached_servers_of(&self, job: &Job) -> bool {
        self.sync_all.as_ref().is_some_and(|plan| nobody_writes_to_servers_of(job, plan))
    }
}

/// Whether a sync(2) that ran under `plan` leaves nothing for the servers that `job` waits for.
pub fn nobody_writes_to_servers_of(job: &Job, plan: &Plan) -> bool {
    let graph = &plan.graph;
    let holders = graph.holders();
    let has_fuse_daemon =
        graph.snapshot.processes.iter().any(|it| it.role == Some(DaemonRole::Fuse));
    let is_idle = |ours: &Mount| {
        // A forced unmount ends the calls of every mount from that address.
        let address = ours.option_values("addr").next();
        let may_be_written = |node| {
            mount_of(graph, node).is_some_and(|mount| {
                let is_affected = mount.filesystem == ours.filesystem
                    || (address.is_some() && mount.option_values("addr").next() == address);
                // A FUSE daemon may save anywhere but to itself.
                let may_be_saved_to = has_fuse_daemon && Backing::of(mount) != Backing::Fuse;
                is_affected
                    && !mount.filesystem_is_read_only()
                    && (may_be_saved_to || graph.has_writer(&holders, node))
            })
        };
        !graph.ids().any(may_be_written)
    };
    let mut servers = job.io_path().servers.iter();
    plan.is_quiet && servers.all(|&node| mount_of(&job.plan.graph, node).is_some_and(is_idle))
}

fn mount_of(graph: &Graph, filesystem: NodeId) -> Option<&Mount> {
    match graph.nodes[filesystem].item {
        Item::Filesystem(index) => Some(&graph.snapshot.mounts[index]),
        _ => None,
    }
}
