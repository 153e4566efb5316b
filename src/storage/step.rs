//! The steps that a plan is made of.

use super::{Device, DeviceNumber, NodeId, StepId};
use crate::gate::Permit;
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
    /// A sync of network storage that nobody can write to any more. It shows whether all is written.
    LastSync,
    StopResync,
    Move,
    RemountReadOnly,
    CheckQueue,
    HoldSuperblocks,
    FailMembers,
    /// Fail the requests that a device holds back.
    FailRequests,
    /// Leave what cannot be released clean on its disks.
    Quiesce,
    Suspend,
    WipeKey,
}

impl StepKind {
    pub fn is_sync(self) -> bool {
        matches!(self, Self::Sync | Self::LastSync)
    }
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

/// What a worker does for a step, with all that it needs to know. One that can lose a write has a permit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Only passes on the order of the steps around it.
    Nothing,
    /// The gate has no permit for it yet. The steps that need it wait for a later round too.
    Postponed,
    /// Resume a dm device with the table that is live. If it cannot be, fail its requests.
    Resume(Device, Permit),
    /// Freeze an md array's resync, recovery or check at its checkpoint.
    StopResync(Device),
    /// Thaw a file system, stop its background work, and call syncfs(2).
    Sync {
        point: PathBuf,
        fstype: String,
        /// Only syncfs(2) is called. A thaw would wait for the first sync, if that hangs: it takes
        /// `s_umount` for writing.
        is_repeat: bool,
    },
    /// sync(2).
    SyncAll,
    /// fsync(2) on a block device.
    Flush(Device),
    /// The same, unless something has claimed the device.
    FlushUnclaimed(Device),
    /// Take a mount off its parent, so that the parent need not wait for it.
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    Unmount(PathBuf, Permit),
    /// Unmount lazily a subtree that is only memory, in use or not.
    Detach(PathBuf, Permit),
    /// Fail what waits on a dead server, and take its subtree away.
    ForceUnmount {
        point: PathBuf,
        /// The mount's file system, and those in its subtree that come from the same address.
        filesystems: Vec<DeviceNumber>,
        permit: Permit,
    },
    /// Sync, then remount read-only.
    RemountReadOnly {
        point: PathBuf,
        fstype: String,
        read_only: ReadOnly,
    },
    /// Reach a file system that no safe path leads to by mounting its device again, and sync it.
    MountByDevice {
        device: Device,
        /// `None` tries every type: something has claimed the device, and we cannot see what.
        fstype: Option<String>,
        /// Remount it read-only too.
        read_only: Option<ReadOnly>,
    },
    Swapoff(PathBuf),
    /// SIGTERM, and wait for the exit. If that times out, the next plan has a `Kill`.
    Terminate {
        pid: i32,
        manner: Manner,
        permit: Permit,
    },
    /// SIGKILL, and wait for the exit.
    Kill(i32, Permit),
    /// Take a device apart, or for a plain one, see that nothing holds it.
    Remove {
        device: Device,
        /// If it is a cache, empty it first: its dirty blocks may lie on a RAM disk.
        write_back: bool,
    },
    /// Flush a device that stays. Freeze an array's resync or reshape, and mark it clean.
    Quiesce {
        device: Device,
        write_back: bool,
        /// An array's members are about to lose their keys, so it must take no further write.
        block_writes: bool,
        /// reboot(2) will write through a multipath map, and would wait for ever if that queued.
        stop_queueing: bool,
        permit: Permit,
    },
    /// Hold back all I/O of a dm-crypt mapping.
    Suspend(Device, Permit),
    WipeKey(Device, Permit),
    /// Ends as busy if the device holds its requests back though /sys does not say so: a multipath
    /// map with no path, a thin pool with no space, or nbd with its connection closed.
    CheckQueue(Device),
    /// Have an array rewrite its superblocks unchanged. While that waits, it can record nothing.
    HoldSuperblocks {
        array: Device,
        member: Device,
    },
    /// Mark members as faulty, in memory only.
    FailMembers {
        array: Device,
        members: Vec<DeviceNumber>,
        permit: Permit,
    },
    /// Fail the requests that a device holds back: end its queueing, or disconnect it.
    FailRequests(Device, Permit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReadOnly {
    pub if_busy: IfBusy,
    pub permit: Permit,
}

/// How a process is asked to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// It gets the init's grace.
    Process,
    /// It has storage to put in order, and is waited for while it works.
    Daemon,
    /// The same, but with no SIGTERM unless it has a handler: it may be saving already.
    FuseDaemon,
}

impl Operation {
    /// The process that it ends.
    pub fn target(&self) -> Option<i32> {
        match *self {
            Self::Terminate { pid, .. } | Self::Kill(pid, _) => Some(pid),
            _ => None,
        }
    }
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
