//! What the executor asks of a machine. The kernel is one; the tests simulate others.

use crate::storage::{Device, Plan, Snapshot};
use nix::errno::Errno;
use std::io;
use std::rc::Rc;
use std::time::Duration;

/// One run of one step. A round numbers its steps from its first job on.
pub type JobId = u32;

pub trait Machine {
    /// A clock that never goes back.
    fn now(&self) -> Duration;
    fn look(&mut self, with_processes: bool) -> io::Result<Snapshot>;
    fn begin_round(&mut self, plan: Rc<Plan>, first: JobId);
    fn submit(&mut self, job: JobId);
    /// Takes back the jobs that have not started. The others run on.
    fn end_round(&mut self) -> Vec<JobId>;
    /// Returns once something has happened, or after `limit`.
    fn wait(&mut self, limit: Duration) -> Vec<Event>;
    /// Interrupts a job, if the kernel lets it.
    fn abandon(&mut self, job: JobId);
    /// The KiB that still have to reach a disk, or to come back from swap.
    fn unwritten(&mut self) -> u64;
    /// A count that grows whenever `disk` completes a write. `None` if it keeps none.
    fn writes(&mut self, disk: &Device) -> Option<u64>;
    /// Says that the shutdown is on its way to an end.
    fn pulse(&self);
}

#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Started(JobId),
    Finished(JobId, Outcome),
}

pub type Outcome = Result<(), Failure>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    Busy,
    /// Something that was written did not reach its disk.
    Lost(String),
    Other(String),
}

impl Failure {
    pub fn cause(&self) -> &str {
        match self {
            Self::Busy => "it is busy",
            Self::Lost(cause) | Self::Other(cause) => cause,
        }
    }
}

impl From<Errno> for Failure {
    fn from(error: Errno) -> Self {
        if error == Errno::EBUSY { Self::Busy } else { Self::Other(error.desc().to_owned()) }
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(number) => Errno::from_raw(number).into(),
            None => Self::Other(error.to_string()),
        }
    }
}
