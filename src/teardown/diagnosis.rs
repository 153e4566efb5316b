//! Finds out whether a slow job is getting anywhere, and if not, what it is waiting for.

use super::jobs::Job;
use super::machine::{JobId, Machine};
use super::progress::{Activity, Progress};
use super::written::FLUSH;
use crate::gate::Wait;
use crate::storage::probe::health::Health;
use crate::storage::{
    Backing, Device, DeviceKind, DeviceNumber, Manner, NodeId, Operation, Permits, ResourceKind,
};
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
    /// The devices that it may be waiting for, and that hold their requests back.
    pub cut_off: Vec<DeviceNumber>,
    /// The devices that may be doing so, which only a queue check can tell.
    pub may_queue: Vec<DeviceNumber>,
    /// It has written all, and waits for a disk to flush its cache.
    pub is_flushing: bool,
    is_suspended: bool,
    /// One of its disks that is alive, though it shows no request. Up to Linux 6.9 a flush is not counted
    /// as in flight (`blk_mq_check_inflight`), and NVMe's multipath parks requests uncounted.
    pub idle_disk: Option<NodeId>,
    /// The job's devices that hold requests, for whatever reason.
    pub holding: Vec<DeviceNumber>,
    /// The other disks that it may be waiting for, and since when each has been stalled.
    pub foreign_stalls: Vec<(DeviceNumber, Duration)>,
    /// The job's devices that have completed all their requests. Some is not enough: a disk can
    /// answer flushes while one write hangs.
    pub drained: Vec<DeviceNumber>,
}

impl Diagnosis {
    /// Which row of the gate's table applies to the job, outages of its devices aside.
    pub fn wait(&self, job: &Job) -> Wait {
        let (graph, path) = (&job.plan.graph, job.io_path());
        let mut devices = path.devices.iter().filter_map(|&node| graph.device(node));
        let is_fuse = |&node: &NodeId| graph.backing(node) == Some(Backing::Fuse);
        match job.step().operation {
            Operation::Terminate { manner: Manner::Process, .. } => Wait::Process,
            _ if self.live_disk.is_some() => Wait::LiveDisk,
            Operation::Terminate { .. } => Wait::Daemon,
            Operation::Kill(..) => Wait::Other,
            Operation::SyncAll => Wait::SyncAll,
            _ if self.is_suspended => Wait::BlockDevice,
            _ if path.has_server()
                && devices.any(|it| matches!(it.kind, DeviceKind::Loop { .. })) =>
            {
                Wait::BlockDevice
            }
            _ if path.has_server() && path.servers.iter().all(is_fuse) => Wait::FuseDaemon,
            _ if path.has_server() => Wait::FileServer,
            _ if path.has_unseen_disks || !self.cut_off.is_empty() => Wait::BlockDevice,
            _ if self.idle_disk.is_some() => Wait::LiveDisk,
            _ => Wait::Other,
        }
    }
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
    silent: &Permits<DeviceNumber>,
    progress: &mut Progress,
    machine: &mut impl Machine,
) -> Diagnosis {
    let (path, operation) = (job.io_path(), &job.step().operation);
    let is_kill = operation.target().is_some();
    // It may be writing out its own cache, to any disk.
    let is_daemon =
        matches!(operation, Operation::Terminate { manner, .. } if *manner != Manner::Process);
    // A server, or a process that is stuck in the kernel, may itself be waiting for any disk.
    let may_wait_for_any =
        path.has_server() || path.has_unseen_disks || is_kill || *operation == Operation::SyncAll;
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
        let counts = device.lower.is_empty()
            && (is_daemon || (!is_kill && (is_own || path.has_unseen_disks)));
        has_completed |= counts && activity.has_completed == Some(true);
        let is_stalled =
            activity.stalled_since.is_some_and(|it| machine.now() >= it + FOREIGN_STALL);
        if is_own || is_stalled || activity.is_cut_off() {
            observed.push(Observed { node, device, activity, is_own });
        }
    }

    let worker = machine.worker(id).filter(|_| computes_in_kernel(operation));
    let processes = path.processes.iter().copied().chain(worker);
    let has_run = processes.filter(|&pid| progress.has_run(machine, pid)).count() > 0;

    let own = || observed.iter().filter(|it| it.is_own);
    let is_waited_for = |it: &&Observed| {
        it.is_alive() && it.may_hold_requests() && silent.get(&it.device.number).is_none()
    };
    let disk = observed.iter().filter(|it| it.device.is_disk()).find(is_waited_for);
    // With its disks idle a virtual device may still be at work, unless something below blocks it.
    let is_blocked = path.has_server()
        || own().any(|it| it.is_blocked() || silent.get(&it.device.number).is_some());
    let virtual_device = || own().rev().filter(|_| !is_blocked).find(is_waited_for);
    let live_disk = disk.or_else(virtual_device);
    let is_idle_disk =
        |it: &Observed| it.device.is_disk() && it.is_alive() && !it.device.is_in_ram();
    // A disk that has the requests explains the wait, but for nbd, whose connection may be closed.
    let may_queue = observed.iter().filter(|it| match it.device.kind {
        DeviceKind::Dm { .. } => disk.is_none() && it.device.resource_kind() != ResourceKind::Crypt,
        DeviceKind::Nbd { .. } => true,
        _ => false,
    });
    let cut_off: Vec<_> =
        observed.iter().filter(|it| it.activity.is_cut_off()).map(|it| it.device.number).collect();
    let has_no_cause = live_disk.is_none() && !is_blocked && !may_wait_for_any;
    let is_flushing = !cut_off.is_empty()
        && machine
            .worker(id)
            .is_some_and(|it| machine.kernel_stack(it).iter().any(|it| it == FLUSH));
    Diagnosis {
        is_active: has_completed || has_run,
        may_be_writing: has_completed
            || may_wait_for_any
            || matches!(operation, Operation::Swapoff(_))
            || own().all(|it| it.activity.has_completed.is_none()),
        live_disk: live_disk.map(|it| it.node),
        cut_off,
        may_queue: may_queue.map(|it| it.device.number).collect(),
        is_flushing,
        is_suspended: own().any(|it| it.activity.health == Health::Suspended),
        idle_disk: own().find(|it| is_idle_disk(it)).map(|it| it.node),
        holding: (own().filter(|it| {
            it.is_blocked() || it.may_hold_requests() || (has_no_cause && is_idle_disk(it))
        }))
        .map(|it| it.device.number)
        .collect(),
        foreign_stalls: (observed.iter().filter(|it| !it.is_own))
            .filter_map(|it| Some((it.device.number, it.activity.stalled_since?)))
            .collect(),
        drained: own()
            .filter(|it| it.activity.has_completed == Some(true) && !it.activity.has_requests)
            .map(|it| it.device.number)
            .collect(),
    }
}

/// An unmount evicts every cached inode before it writes anything (`generic_shutdown_super`).
/// The other operations poll, so their worker's CPU time shows nothing.
fn computes_in_kernel(operation: &Operation) -> bool {
    matches!(
        operation,
        Operation::Sync { .. }
            | Operation::SyncAll
            | Operation::Unmount(..)
            | Operation::Detach(..)
            | Operation::RemountReadOnly { .. }
            | Operation::MountByDevice { .. }
            | Operation::Swapoff(_)
    )
}
