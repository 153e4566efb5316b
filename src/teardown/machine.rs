//! What the executor asks of a machine. The kernel is one; the tests simulate others.

use crate::storage::probe::health::{Counters, Health};
use crate::storage::{Device, Operation, Plan, ResourceKey, Snapshot, StepId};
use nix::errno::Errno;
use std::io;
use std::rc::Rc;
use std::time::Duration;

/// One run of one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct JobId(pub u32);

/// One pass over one plan. Its jobs are numbered like its steps, from `first` on.
#[derive(Clone)]
pub struct Round {
    pub plan: Rc<Plan>,
    pub first: JobId,
}

impl Round {
    pub fn job(&self, step: StepId) -> JobId {
        JobId(self.first.0 + step.raw())
    }

    /// `None` for a job that is not of this round.
    pub fn step(&self, job: JobId) -> Option<StepId> {
        let step = StepId::from_raw(job.0.checked_sub(self.first.0)?);
        (step.index() < self.plan.steps.len()).then_some(step)
    }
}

pub trait Machine {
    /// A clock that never goes back.
    fn now(&self) -> Duration;
    /// Without `with_processes`, processes are scanned only if there is a FUSE mount or a suspended
    /// dm device.
    fn snapshot(&mut self, with_processes: bool) -> io::Result<Snapshot>;
    fn begin_round(&mut self, round: &Round);
    /// Queues a job of the current round.
    fn submit(&mut self, job: JobId);
    /// Takes back the jobs that have not started. The others run on.
    fn end_round(&mut self) -> Vec<JobId>;
    /// Starts a job that belongs to no round.
    fn start_alone(&mut self, job: JobId, operation: &Operation);
    /// Returns once something has happened, or after `limit`.
    fn wait(&mut self, limit: Duration) -> Vec<Event>;
    /// Interrupts a job, if the kernel lets it.
    fn interrupt(&mut self, job: JobId);
    /// The process that runs a job.
    fn worker(&self, job: JobId) -> Option<i32>;
    /// The kernel functions in which a process waits, innermost first.
    fn kernel_stack(&self, pid: i32) -> Vec<String>;
    /// A count that grows while a process computes, in the kernel or outside it.
    fn cpu_time(&mut self, pid: i32) -> Option<u64>;
    /// The KiB that still have to reach a disk, or to come back from swap.
    fn unwritten(&mut self) -> u64;
    /// Whether any page is on its way to a disk or a server.
    fn is_writing_back(&mut self) -> bool;
    /// How long systemd-shutdown has waited for storage that is still stuck.
    fn waited_by_init(&mut self) -> Duration;
    fn health(&mut self, device: &Device) -> Health;
    fn counters(&mut self, device: &Device) -> Option<Counters>;
    /// What a part of the kernel says that it holds.
    fn kernel_holders(&self, _: &Snapshot) -> Vec<(ResourceKey, &'static str)> {
        Vec::new()
    }
    /// Tells PID 1 that the shutdown is on its way to an end.
    fn heartbeat(&self);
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
