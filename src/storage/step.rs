//! The steps that a plan is made of.

use super::{Device, DeviceNumber, NodeId, StepId};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::path::PathBuf;

/// Names a resource from one snapshot to the next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ResourceKey {
    Mount(u32),
    Filesystem(DeviceNumber),
    Detached(DeviceNumber),
    Swap(OsString),
    Device(DeviceNumber),
    Process(i32),
    AllFilesystems,
}

/// The purpose of a step. A resource has at most one step of each in a plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum StepKind {
    /// Remove the resource. Planned in every round until it is gone.
    Release,
    /// Take it away though it does not answer.
    Force,
    Resume,
    Sync,
    StopResync,
    Move,
    RemountReadOnly,
    FailQueuedIo,
    Disconnect,
    /// Leave what cannot be released clean on its disks.
    Quiesce,
    Suspend,
    WipeKey,
}

/// Names a step from one plan to the next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct StepKey {
    pub resource: ResourceKey,
    pub kind: StepKind,
}

/// What a read-only remount does when writers forbid it. The file system has been synced by then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfBusy {
    Succeed,
    Fail,
    Freeze,
}

/// What a worker does for a step, with all that it needs to know.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Only passes on the order of the steps around it.
    Nothing,
    /// Resume a dm device with the table that is live.
    Resume(Device),
    /// Freeze an md array's resync, recovery, check or reshape at its checkpoint.
    StopResync(Device),
    /// Thaw a file system, stop its background work, and call syncfs(2).
    Sync {
        point: PathBuf,
        fstype: String,
    },
    /// sync(2).
    SyncAll,
    /// fsync(2) on a block device.
    Flush(Device),
    /// Take a mount off its parent, so that the parent need not wait for it.
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    Unmount(PathBuf),
    /// Unmount lazily a subtree that is only memory, in use or not.
    Detach(PathBuf),
    /// Fail what waits on a dead server, and take its subtree away.
    ForceUnmount {
        point: PathBuf,
        /// The mount's file system, and those in its subtree that come from the same address.
        filesystems: Vec<DeviceNumber>,
    },
    /// Sync, then remount read-only.
    RemountReadOnly {
        point: PathBuf,
        fstype: String,
        if_busy: IfBusy,
    },
    /// Reach a file system that no safe path leads to by mounting its device again, and sync it.
    MountByDevice {
        device: Device,
        /// `None` tries every type: something has claimed the device, and we cannot see what.
        fstype: Option<String>,
        /// Remount it read-only too.
        read_only: bool,
        if_busy: IfBusy,
    },
    Swapoff(PathBuf),
    /// SIGTERM, then SIGKILL. A `graceful` one never comes to SIGKILL: it may be writing out.
    Kill {
        pid: i32,
        graceful: bool,
    },
    /// Take a device apart, or for a plain one, see that nothing holds it.
    Remove {
        device: Device,
        /// If it is a cache, empty it first: its dirty blocks may lie on a RAM disk.
        write_back: bool,
    },
    /// Flush a device that stays, and mark an array clean.
    Quiesce {
        device: Device,
        write_back: bool,
        /// An array's members are about to lose their keys, so it must take no further write.
        block_writes: bool,
        /// reboot(2) will write through a multipath map, and would wait for ever if that queued.
        stop_queueing: bool,
    },
    /// Hold back all I/O of a dm-crypt mapping.
    Suspend(Device),
    WipeKey(Device),
    /// If a multipath map has no path or a thin pool no space, fail the requests that it queues.
    FailQueuedIo {
        device: Device,
        /// Do so even though a daemon that could repair it is running.
        is_past_step_timeout: bool,
    },
    /// If an nbd device fails a new request, fail those that it still holds.
    FailIfClosed(Device),
    /// Drop a network disk whose transport is down, which fails the requests that wait for it.
    Disconnect(Device),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub node: NodeId,
    pub kind: StepKind,
    pub operation: Operation,
    /// Steps that must have succeeded.
    pub needs: Vec<StepId>,
    /// Steps that must have ended, well or not.
    pub after: Vec<StepId>,
}

impl Step {
    pub fn new(node: NodeId, kind: StepKind, operation: Operation) -> Self {
        Self { node, kind, operation, needs: Vec::new(), after: Vec::new() }
    }
}
