//! The steps that have been handed to workers and have not ended.

use super::machine::{JobId, Round};
use crate::gate::Permit;
use crate::storage::{IoPath, Operation, Plan, ResourceKey, Step, StepId, StepKey, StepKind};
use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

pub struct Job {
    pub plan: Rc<Plan>,
    origin: Origin,
    io_path: OnceCell<IoPath>,
    /// `None` while it waits for a worker.
    pub started: Option<Duration>,
    /// When its round ended without it.
    pub late_since: Option<Duration>,
    /// When it was given up, and why. Its worker may never return, but if it does, that still counts.
    pub timed_out: Option<(Duration, Permit)>,
}

enum Origin {
    Planned(StepId),
    /// Started beside the plan, to free another job.
    Remedy(Box<Step>),
}

impl Job {
    pub fn step(&self) -> &Step {
        match &self.origin {
            Origin::Planned(step) => &self.plan.steps[*step],
            Origin::Remedy(step) => step,
        }
    }

    pub fn is_remedy(&self) -> bool {
        matches!(self.origin, Origin::Remedy(_))
    }

    pub fn step_key(&self) -> StepKey {
        self.plan.step_key(self.step())
    }

    pub fn name(&self) -> String {
        self.plan.graph.resource(self.step().node).to_string()
    }

    /// Worked out when it is first asked for, which for most jobs is never.
    pub fn io_path(&self) -> &IoPath {
        self.io_path.get_or_init(|| self.plan.io_path(self.step()))
    }

    pub fn is_sync(&self) -> bool {
        self.step().kind.is_sync()
    }

    pub fn is_sync_all(&self) -> bool {
        self.step().operation == Operation::SyncAll
    }
}

#[derive(Default)]
pub struct Jobs {
    running: BTreeMap<JobId, Job>,
    next: JobId,
}

impl Jobs {
    pub fn begin_round(&mut self, plan: Rc<Plan>) -> Round {
        Round { first: self.take_ids(plan.steps.len()), plan }
    }

    pub fn add(&mut self, round: &Round, step: StepId) -> JobId {
        self.insert(round.job(step), round.plan.clone(), Origin::Planned(step))
    }

    pub fn add_remedy(&mut self, plan: Rc<Plan>, step: Step) -> JobId {
        let id = self.take_ids(1);
        self.insert(id, plan, Origin::Remedy(Box::new(step)))
    }

    fn take_ids(&mut self, count: usize) -> JobId {
        let first = self.next;
        self.next.0 += count as u32;
        first
    }

    fn insert(&mut self, id: JobId, plan: Rc<Plan>, origin: Origin) -> JobId {
        let io_path = OnceCell::new();
        let job = Job { plan, origin, io_path, started: None, late_since: None, timed_out: None };
        self.running.insert(id, job);
        id
    }

    pub fn remove(&mut self, id: JobId) -> Option<Job> {
        self.running.remove(&id)
    }

    pub fn get(&self, id: JobId) -> Option<&Job> {
        self.running.get(&id)
    }

    pub fn get_mut(&mut self, id: JobId) -> Option<&mut Job> {
        self.running.get_mut(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (JobId, &Job)> {
        self.running.iter().map(|(&id, job)| (id, job))
    }

    pub fn values(&self) -> impl Iterator<Item = &Job> {
        self.running.values()
    }

    pub fn of_round(&mut self, round: &Round) -> impl Iterator<Item = &mut Job> {
        let end = round.job(round.plan.steps.next_idx());
        self.running.range_mut(round.first..end).map(|(_, job)| job)
    }

    pub fn is_empty(&self) -> bool {
        self.running.is_empty()
    }

    /// What the jobs that are running now forbid a new round.
    pub fn conflicts(&self) -> Conflicts {
        let pinned = self.values().flat_map(|job| job.plan.pinned_by(job.step().node)).collect();
        Conflicts { running: self.values().map(Job::step_key).collect(), pinned }
    }
}

pub struct Conflicts {
    running: HashSet<StepKey>,
    /// Still in use by a job, though the kernel's tables may no longer show that.
    pinned: HashSet<ResourceKey>,
}

impl Conflicts {
    pub fn forbid(&self, step_key: &StepKey, operation: &Operation) -> bool {
        let is_pinned = match operation {
            // With no mount in the table, its unmount may be under way. A second mount would wait
            // for that, and then open the file system afresh.
            Operation::MountByDevice { device, .. }
                if !matches!(step_key.resource, ResourceKey::Filesystem(_)) =>
            {
                self.pinned.contains(&ResourceKey::Device(device.number))
            }
            _ => step_key.kind == StepKind::Release && self.pinned.contains(&step_key.resource),
        };
        is_pinned || self.running.contains(step_key)
    }
}
