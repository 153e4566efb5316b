//! Finds out whether a slow job is getting anywhere, and if not, what it is waiting for.
//!
//! An online disk with requests in flight gets `rd.shutdown.timeout.data`, not the step timeout. It
//! counts as dead only when the kernel says so: it is offline, or its transport is down.

use super::jobs::Job;
use super::machine::{JobId, Machine};
use super::progress::{Activity, Progress};
use crate::storage::probe::health::Health;
use crate::storage::{Device, DeviceNumber, NodeId, Operation, ResourceKind};
use std::collections::HashSet;
use std::time::Duration;

/// A device that is not known to be the job's is blamed only once it has been stalled so long.
const FOREIGN_STALL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Diagnosis {
    /// The job's disks have completed requests, or a process has used CPU time for it.
    pub is_active: bool,
    /// A fall of the machine's dirty data may be this job's doing.
    pub may_be_writing: bool,
    /// A device that is alive, has its requests, and has not used up its timeout.
    pub live_disk: Option<NodeId>,
    /// The network disks that it may be waiting for, and whose transport is down.
    pub unreachable: Vec<NodeId>,
    /// The dm devices that may be queueing its requests themselves.
    pub queueing: Vec<NodeId>,
    /// The job's devices that hold requests, for whatever reason.
    pub holding: Vec<DeviceNumber>,
    /// The other disks that it may be waiting for, and since when each has been stalled.
    pub foreign_stalls: Vec<(DeviceNumber, Duration)>,
    /// The job's devices that have completed all their requests. Some is not enough: a disk can
    /// answer flushes while one write hangs.
    pub drained: Vec<DeviceNumber>,
}

struct Observed<'a> {
    node: NodeId,
    device: &'a Device,
    activity: Activity,
    is_own: bool,
}

impl Observed<'_> {
    /// A disk that keeps no I/O statistics is assumed to hold requests.
    fn may_hold_requests(&self) -> bool {
        let is_uncounted = self.activity.has_completed.is_none() && self.device.is_disk();
        self.activity.stalled_since.is_some() || (is_uncounted && !self.device.is_in_ram())
    }

    fn is_alive(&self) -> bool {
        matches!(self.activity.health, Health::Alive | Health::Resetting)
    }

    fn is_blocked(&self) -> bool {
        matches!(self.activity.health, Health::TransportDown | Health::Suspended)
    }
}

/// `silent` has the devices that have used up their timeout.
pub fn diagnose(
    id: JobId,
    job: &Job,
    silent: &HashSet<DeviceNumber>,
    progress: &mut Progress,
    machine: &mut impl Machine,
) -> Diagnosis {
    let (path, operation) = (job.io_path(), &job.step().operation);
    let is_kill = matches!(operation, Operation::Kill { .. });
    // A server, or a process that is stuck in the kernel, may itself be waiting for any disk.
    let may_wait_for_any =
        path.has_server || path.has_unseen_disks || is_kill || *operation == Operation::SyncAll;
    let mut observed = Vec::new();
    let mut has_completed = false;
    let graph = &job.plan.graph;
    let foreign =
        (graph.ids().take_while(|_| may_wait_for_any)).filter(|it| !path.devices.contains(it));
    for (node, is_own) in
        path.devices.iter().map(|&it| (it, true)).chain(foreign.map(|it| (it, false)))
    {
        let Some(device) = graph.device(node) else { continue };
        let activity = progress.device(machine, device);
        // Only the lowest devices count: XFS retrying on a full pool completes requests for ever.
        let counts = device.lower.is_empty() && !is_kill && (is_own || path.has_unseen_disks);
        has_completed |= counts && activity.has_completed == Some(true);
        if is_own || activity.stalled_since.is_some_and(|it| machine.now() >= it + FOREIGN_STALL) {
            observed.push(Observed { node, device, activity, is_own });
        }
    }

    let worker = machine.worker(id).filter(|_| computes_in_kernel(operation));
    let processes = path.processes.iter().copied().chain(worker);
    let has_run = processes.filter(|&pid| progress.has_run(machine, pid)).count() > 0;

    let own = || observed.iter().filter(|it| it.is_own);
    let is_waited_for = |it: &&Observed| {
        it.is_alive() && it.may_hold_requests() && !silent.contains(&it.device.number)
    };
    let disk = observed.iter().filter(|it| it.device.is_disk()).find(is_waited_for);
    // With its disks idle a virtual device may still be at work, unless something below blocks it.
    let is_blocked =
        path.has_server || own().any(|it| it.is_blocked() || silent.contains(&it.device.number));
    let virtual_device = || own().rev().filter(|_| !is_blocked).find(is_waited_for);
    let nodes = |is_wanted: fn(&Observed) -> bool| {
        observed.iter().filter(|it| is_wanted(it)).map(|it| it.node).collect()
    };
    let numbers = |is_wanted: fn(&Observed) -> bool| {
        own().filter(|it| is_wanted(it)).map(|it| it.device.number).collect()
    };
    Diagnosis {
        is_active: has_completed || has_run,
        may_be_writing: has_completed
            || may_wait_for_any
            || matches!(operation, Operation::Swapoff(_))
            || own().all(|it| it.activity.has_completed.is_none()),
        live_disk: disk.or_else(virtual_device).map(|it| it.node),
        unreachable: nodes(|it| it.activity.health == Health::TransportDown),
        queueing: nodes(|it| it.device.is_dm() && it.device.resource_kind() != ResourceKind::Crypt),
        holding: numbers(|it| it.is_blocked() || it.may_hold_requests()),
        foreign_stalls: (observed.iter().filter(|it| !it.is_own))
            .filter_map(|it| Some((it.device.number, it.activity.stalled_since?)))
            .collect(),
        drained: numbers(|it| it.activity.has_completed == Some(true) && !it.activity.has_requests),
    }
}

/// An unmount evicts every cached inode before it writes anything (`generic_shutdown_super`).
/// The other operations poll, so their worker's CPU time shows nothing.
fn computes_in_kernel(operation: &Operation) -> bool {
    matches!(
        operation,
        Operation::Sync { .. }
            | Operation::SyncAll
            | Operation::Unmount(_)
            | Operation::Detach(_)
            | Operation::RemountReadOnly { .. }
            | Operation::MountByDevice { .. }
            | Operation::Swapoff(_)
    )
}
