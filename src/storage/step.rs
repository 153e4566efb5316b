//! The steps that a plan is made of.

use super::{Device, DeviceNumber};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

/// Names a resource from one snapshot to the next.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Key {
    Mount(u32),
    Filesystem(DeviceNumber),
    Hidden(DeviceNumber),
    Swap(OsString),
    Device(DeviceNumber),
    Process(i32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Verb {
    /// Take the resource away. Tried until it is gone; every other verb is tried once.
    Release,
    /// Take it away though it does not answer.
    Force,
    Unstick,
    Settle,
    Move,
    Protect,
    Cut,
    Seal,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Task {
    pub key: Key,
    pub verb: Verb,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Only passes on the order of the steps around it.
    Nothing,
    /// Resume a dm device, and end a multipath map's queueing.
    Unstick(Device),
    /// Thaw a file system and write its data out.
    Settle(PathBuf),
    /// Take a mount off its parent, so that the parent need not wait for it.
    Move {
        from: PathBuf,
        to: PathBuf,
    },
    Unmount(PathBuf),
    /// Take away a subtree that is only memory, in use or not.
    Detach(PathBuf),
    /// Fail what waits on a dead server, and take its subtree away.
    ForceUnmount {
        point: PathBuf,
        /// Its own, and those in the subtree that come from the same address.
        filesystems: Vec<DeviceNumber>,
    },
    /// Make a file system read-only. With `freeze`, freeze it if writers forbid that.
    Protect {
        point: PathBuf,
        freeze: bool,
    },
    /// Mount a file system that no safe path leads to again, to thaw and sync it and perhaps make it read-only.
    Reclaim {
        device: Device,
        fstype: String,
        protect: bool,
    },
    Swapoff(PathBuf),
    /// SIGTERM, then SIGKILL. A `patient` end never comes to SIGKILL: a server may be flushing.
    End {
        pid: i32,
        patient: bool,
    },
    /// Take a device apart, or for a plain one, see that nothing holds it.
    Remove(Device),
    /// Fail the I/O that waits on a dead disk.
    Cut(Device),
    /// The best for a device that stays: flush it, mark an array clean, wipe a key.
    Seal(Device),
}

#[derive(Clone, Debug)]
pub struct Step {
    /// The graph's node that it works on.
    pub node: usize,
    pub verb: Verb,
    pub operation: Operation,
    /// Steps that must have succeeded.
    pub needs: Vec<usize>,
    /// Steps that must have ended, well or not.
    pub after: Vec<usize>,
    /// The nodes of the disks that its I/O ends on.
    pub disks: Arc<[usize]>,
}
