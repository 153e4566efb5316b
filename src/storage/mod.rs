//! Snapshot → graph → plan. Only `probe` does I/O; the rest is pure.

mod aside;
mod cycles;
mod graph;
mod mount_tree;
pub mod mountinfo;
mod number;
mod plan;
pub mod probe;
mod roots;
mod snapshot;
mod step;

pub use cycles::holders_first;
pub use graph::{Graph, Hold, Item, Keep};
pub use number::DeviceNumber;
pub use plan::{Effort, Experience, Goal, Plan};
pub use snapshot::{Backing, Device, DeviceKind, Duty, Process, Snapshot, Superblock, Swap};
pub use step::{Key, Operation, Step, Task, Verb};

/// Why `/` or `/usr` cannot be released without a pivot: "/ is on crypt luks-1". `None` on plain disks.
pub fn why_pivot() -> std::io::Result<Option<String>> {
    Ok(Graph::new(probe::storage()?, Keep::Nothing).why_pivot())
}
