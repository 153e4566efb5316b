//! What each round teaches the next plan, and whether another round is worth running.
//!
//! The teardown ends because a round counts as fruitful only for progress of a finite kind: fewer
//! resources than ever before, or a fact about a step that was not yet known.

use super::jobs::Job;
use super::machine::{Failure, Outcome};
use crate::gate::Permit;
use crate::storage::{
    DaemonRole, DeviceNumber, Escalation, Operation, Permits, Plan, ResourceKey, RetryState,
    Running, Snapshot, StepKey, StepKind,
};
use std::collections::HashSet;
use std::time::Duration;

/// The pause after the first round that changed nothing. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const MAX_FRUITLESS_ROUNDS: u32 = 8;
const ROUNDS_BEFORE_KILLING_ALL: u32 = 3;
const SYNC_ALL: StepKey = StepKey { resource: ResourceKey::AllFilesystems, kind: StepKind::Sync };

#[derive(Default)]
pub struct Retries {
    state: RetryState,
    /// The steps that have outlasted a round, and those of them that have then ended.
    were_late: HashSet<StepKey>,
    ended_late: HashSet<StepKey>,
    /// A fact was added since the last plan was judged.
    has_learned: bool,
    /// Dirty data has fallen since then.
    was_writing: bool,
    /// The fewest releases of storage, and of processes, that a plan for this goal has had.
    fewest: [usize; 2],
    fruitless_rounds: u32,
    /// The processes that were ever seen with /dev/fuse open.
    fuse_daemons: HashSet<i32>,
}

/// What a new plan shows.
pub struct Assessment {
    pub has_shrunk: bool,
    pub is_worth_running: bool,
}

/// What a round has met, and no running job can change.
#[derive(Default)]
pub struct Obstacles {
    /// Something is busy, and /proc shows no holder.
    pub has_unseen_holder: bool,
    pub has_postponed_step: bool,
}

impl Retries {
    pub fn new(state: RetryState) -> Self {
        Self { state, ..Self::default() }
    }

    pub fn state(&mut self, running: Running) -> &RetryState {
        self.state.running = running;
        &self.state
    }

    /// libfuse closes /dev/fuse before the daemon saves, so the role must outlast its sign.
    pub fn recall_roles(&mut self, snapshot: &mut Snapshot) {
        for process in &mut snapshot.processes {
            if process.role == Some(DaemonRole::Fuse) {
                self.fuse_daemons.insert(process.pid);
            } else if self.fuse_daemons.contains(&process.pid) {
                process.role = Some(DaemonRole::Fuse);
            }
        }
    }

    pub fn into_state(self) -> RetryState {
        self.state
    }

    /// The permit with which a step on this resource was given up.
    pub fn given_up(&self, key: &ResourceKey) -> Option<Permit> {
        self.state.timed_out.get(key)
    }

    /// The permit with which the job's resource, or one of its devices, was given up before.
    pub fn earlier_permit(&self, job: &Job) -> Option<Permit> {
        let devices = job.io_path().devices.iter().filter_map(|&node| job.plan.graph.device(node));
        let of_devices = devices.filter_map(|device| self.state.silent_devices.get(&device.number));
        let own = match job.step().operation {
            Operation::ForceUnmount { permit, .. } | Operation::FailRequests(_, permit) => {
                Some(permit)
            }
            // A process has its grace, and then its time to die.
            Operation::Terminate { .. } | Operation::Kill(..) if job.timed_out.is_none() => {
                return None;
            }
            _ => {
                let (graph, node) = (&job.plan.graph, job.step().node);
                let parts = [node].into_iter().chain(graph.filesystem_of(node));
                parts.filter_map(|part| self.given_up(&graph.key(part))).max()
            }
        };
        own.into_iter().chain(of_devices).max()
    }

    pub fn silent_devices(&self) -> &Permits<DeviceNumber> {
        &self.state.silent_devices
    }

    /// Whether the next plan would differ from the last.
    pub fn has_learned(&self) -> bool {
        self.has_learned
    }

    pub fn on_learned(&mut self) {
        self.has_learned = true;
    }

    /// A release that has timed out twice, or a forced one that has run, is not tried again.
    pub fn is_exhausted(&self, step_key: &StepKey) -> bool {
        matches!(step_key.kind, StepKind::Release | StepKind::Force)
            && self.state.attempted.contains(step_key)
    }

    /// For after a hook or a shell, which may have frozen, suspended or written again.
    pub fn forget_attempts(&mut self) {
        let RetryState { attempted, failed, timed_out, .. } = &mut self.state;
        attempted.retain(|step_key| matches!(step_key.kind, StepKind::Release | StepKind::Force));
        failed.retain(|key| timed_out.get(key).is_some());
    }

    /// For after a process has gone, which may have written to a file system that we cannot see.
    pub fn repeat_sync_all(&mut self) {
        self.state.attempted.remove(&SYNC_ALL);
    }

    pub fn on_started(&mut self, job: &Job) {
        let step_key = job.step_key();
        if step_key.kind != StepKind::Release && !job.is_remedy() {
            // Each kill repeats sync(2), and a process that keeps forking must not keep us going.
            self.has_learned |=
                self.state.attempted.insert(step_key.clone()) && step_key != SYNC_ALL;
        }
    }

    /// Returns whether its step is late for the first time.
    pub fn on_late(&mut self, job: &Job) -> bool {
        let is_new = self.were_late.insert(job.step_key());
        self.has_learned |= is_new;
        self.state.failed.insert(job.step_key().resource);
        is_new
    }

    pub fn on_finished(&mut self, job: &Job, outcome: &Outcome) {
        if job.is_remedy() {
            return;
        }
        let step_key = job.step_key();
        if job.late_since.is_some() {
            self.has_learned |= self.ended_late.insert(step_key.clone());
        }
        let operation = &job.step().operation;
        if operation.target().is_some() {
            self.repeat_sync_all();
        }
        // An answer shows that the storage was only slow. A forced unmount's does not: it gives up on
        // the server.
        let has_answered =
            matches!(outcome, Ok(()) | Err(Failure::Busy)) && step_key.kind != StepKind::Force;
        if has_answered && job.timed_out.is_some() {
            self.state.timed_out.0.remove(&step_key.resource);
        }
        match (outcome, step_key.kind) {
            (Ok(()), _) => {
                self.state.failed.remove(&step_key.resource);
            }
            (Err(_), StepKind::Release | StepKind::Force) => {
                self.state.failed.insert(step_key.resource);
            }
            (Err(_), _) => {}
        }
    }

    pub fn on_timed_out(&mut self, job: &Job, permit: Permit) {
        if job.is_remedy() {
            return;
        }
        let step_key = job.step_key();
        if self.state.timed_out.0.insert(step_key.resource.clone(), permit).is_some() {
            self.state.attempted.insert(step_key.clone());
        }
        self.state.failed.insert(step_key.resource);
        self.has_learned = true;
    }

    pub fn on_silent(&mut self, devices: impl IntoIterator<Item = DeviceNumber>, permit: Permit) {
        self.state.silent_devices.0.extend(devices.into_iter().map(|device| (device, permit)));
    }

    pub fn on_drained(&mut self, devices: &[DeviceNumber]) {
        self.state.silent_devices.0.retain(|device, _| !devices.contains(device));
    }

    pub fn on_writeback(&mut self) {
        self.was_writing = true;
    }

    pub fn begin_goal(&mut self) {
        (self.fewest, self.fruitless_rounds) = ([usize::MAX; 2], 0);
        self.state.escalation = Escalation::None;
    }

    pub fn assess(&mut self, plan: &Plan, is_overdue: bool, has_jobs: bool) -> Assessment {
        let counts = count_releases(plan);
        let has_shrunk = counts.iter().zip(self.fewest).any(|(&count, fewest)| count < fewest);
        self.fewest = [0, 1].map(|kind| counts[kind].min(self.fewest[kind]));
        let is_fruitful = std::mem::take(&mut self.has_learned) || has_shrunk;
        self.fruitless_rounds = if is_fruitful { 0 } else { self.fruitless_rounds + 1 };
        let allowed = if is_overdue { ROUNDS_BEFORE_KILLING_ALL + 1 } else { MAX_FRUITLESS_ROUNDS };
        // The kernel may be writing out a file system that was unmounted lazily.
        if std::mem::take(&mut self.was_writing) && !has_jobs {
            self.fruitless_rounds = self.fruitless_rounds.min(allowed);
        }
        Assessment { has_shrunk, is_worth_running: self.fruitless_rounds <= allowed }
    }

    /// After a round. Returns how long to pause before the next.
    pub fn escalate(&mut self, has_jobs: bool, obstacles: Obstacles) -> Duration {
        let is_stuck = self.fruitless_rounds >= ROUNDS_BEFORE_KILLING_ALL;
        let has_killed_all = self.state.escalation >= Escalation::KillRemaining;
        let escalation = if is_stuck && obstacles.has_postponed_step && has_killed_all {
            Escalation::StopPostponing
        } else if is_stuck && (obstacles.has_unseen_holder || obstacles.has_postponed_step) {
            Escalation::KillRemaining
        } else if self.fruitless_rounds > 0 || has_jobs {
            Escalation::RemountReadOnly
        } else {
            Escalation::None
        };
        if escalation > self.state.escalation {
            (self.state.escalation, self.has_learned) = (escalation, true);
        }
        self.fruitless_rounds
            .min(MAX_FRUITLESS_ROUNDS)
            .checked_sub(1)
            .map_or(Duration::ZERO, |it| FIRST_PAUSE * (1 << it))
    }
}

/// Storage and processes apart, so that a process that keeps forking hides no other progress.
fn count_releases(plan: &Plan) -> [usize; 2] {
    let mut counts = [0; 2];
    for step in
        plan.steps.iter().filter(|step| matches!(step.kind, StepKind::Release | StepKind::Force))
    {
        counts[usize::from(plan.graph.process(step.node).is_some())] += 1;
    }
    counts
}
