//! From a snapshot of the machine to a graph of what holds what, and from that to a plan of steps.
//!
//! `probe` and `mountinfo::read` read /proc and /sys. The rest does no I/O.

mod cycles;
mod device_number;
mod dispositions;
mod graph;
mod index;
mod mount_tree;
pub mod mountinfo;
mod moved_mounts;
mod plan;
pub mod probe;
mod resource;
mod snapshot;
mod step;

pub use cycles::holders_first;
pub use device_number::DeviceNumber;
pub use dispositions::Keep;
pub use graph::{Dependency, Edge, Graph, Holders, Item};
pub use index::{MountIndex, NodeId, StepId};
pub use plan::{Escalation, Goal, IoPath, Permits, Plan, RetryState, Running};
pub use resource::{Resource, ResourceKind};
pub use snapshot::{
    Backing, DaemonRole, Device, DeviceKind, Encryption, ParityArray, Process, Snapshot,
    Superblock, Swap,
};
pub use step::{IfBusy, Manner, Operation, ReadOnly, ResourceKey, Step, StepKey, StepKind};

/// Why `/` or `/usr` cannot be released without a pivot: "/ is on crypt luks-1". `None` on plain disks.
pub fn why_pivot() -> std::io::Result<Option<String>> {
    Ok(Graph::new(probe::storage()?, Keep::Nothing).why_pivot())
}
