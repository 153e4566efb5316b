//! The executor: takes a snapshot, plans and acts, until nothing is left or nothing more can be done.
//!
//! [`Teardown`] runs the rounds. Its state is in four parts:
//!
//! | Part | Knows |
//! |---|---|
//! | `jobs` | which steps are running |
//! | `clocks` | what each slow one waits for, and when it times out |
//! | `retries` | what the next plan must know, and whether another round is worth running |
//! | `outcomes` | what was observed, for the report |

mod clocks;
mod diagnosis;
mod jobs;
mod kernel;
mod leftovers;
mod machine;
mod operations;
mod order;
mod outcomes;
mod progress;
mod queue;
mod remedies;
mod retries;
#[cfg(test)]
mod tests;
mod timeouts;
mod worker_message;
mod workers;

pub use kernel::Kernel;
pub use order::Order;
pub use timeouts::Timeouts;

use crate::report::Report;
use crate::storage::{
    Goal, Graph, Item, Keep, Operation, Plan, Process, ResourceKey, RetryState, Step, StepKind,
};
use clocks::{Clocks, Due, Expiry, TICK, and_more};
use jobs::{Job, Jobs};
use leftovers::Leftovers;
use machine::{Event, Failure, JobId, Machine};
use outcomes::Outcomes;
use retries::Retries;
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

/// Where the built-in teardown runs among the `shutdown` hooks: under the names of the dracut hooks
/// that it replaces.
pub const HOOK_POSITIONS: [(&str, Goal); 3] =
    [("20-multipath", Goal::Multipath), ("25-dm", Goal::Dm), ("30-md", Goal::Everything)];

/// After so long with no step ending, a new plan may find a way round the slow ones.
const STALL: Duration = Duration::from_secs(1);

/// What the engine hands to the stage, so that no timeout is paid twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedState {
    waited: Duration,
    retries: RetryState,
    /// What has reported a write error.
    lost: HashSet<ResourceKey>,
}

pub struct Teardown<M> {
    machine: M,
    keep: Keep,
    jobs: Jobs,
    clocks: Clocks,
    retries: Retries,
    outcomes: Outcomes,
    /// The last plan, while nothing has been done since its snapshot.
    unused_plan: Option<Rc<Plan>>,
    last_poll: Duration,
}

/// A job that has finished or timed out.
struct Ended {
    job: JobId,
    has_succeeded: bool,
}

impl<M: Machine> Teardown<M> {
    pub fn new(machine: M, keep: Keep, timeouts: Timeouts, saved: SavedState) -> Self {
        let now = machine.now();
        Self {
            machine,
            keep,
            jobs: Jobs::default(),
            clocks: Clocks::new(timeouts, saved.waited, now),
            retries: Retries::new(saved.retries),
            outcomes: Outcomes::new(saved.lost),
            unused_plan: None,
            last_poll: now,
        }
    }

    pub fn set_timeouts(&mut self, timeouts: Timeouts) {
        self.clocks.timeouts = timeouts;
    }

    /// Gives up what is unfinished after `rest`. A silent step gets only a part of that, so that
    /// there is time to force it.
    pub fn cut_off_after(&mut self, rest: Duration) {
        const MIN_STEP_TIMEOUT: Duration = Duration::from_secs(1);
        self.clocks.cutoff = Some(self.machine.now() + rest);
        let step = &mut self.clocks.timeouts.step;
        *step = Some(step.unwrap_or(Duration::MAX).min((rest / 3).max(MIN_STEP_TIMEOUT)));
    }

    fn is_past_cutoff(&self) -> bool {
        self.clocks.is_past_cutoff(self.machine.now())
    }

    /// Works towards `goal`. Returns whether nothing of it is left to do.
    ///
    /// [`Goal::Sync`] only starts the syncs; [`Self::finish_sync`] waits for those that are slow.
    pub fn reach(&mut self, goal: Goal) -> bool {
        self.begin();
        match goal {
            Goal::Sync => drop(self.run_once(goal, |_| true)),
            Goal::ReadOnly => self.run_to_the_end(goal, |_| true),
            Goal::Quiesce => {
                self.retries.repeat_sync_all();
                self.run_to_the_end(goal, |_| true);
                // A mapping that has lost its key lets go of the devices below it.
                self.run_to_the_end(Goal::Everything, |step| {
                    matches!(step.operation, Operation::Remove { .. } | Operation::Nothing)
                });
            }
            _ => return self.release(goal),
        }
        self.jobs.is_empty()
    }

    /// Returns once processes may be signalled: every sync has ended or timed out.
    ///
    /// If no process could be serving a disk, a sync that waits for a silent server runs on.
    pub fn finish_sync(&mut self) {
        self.begin();
        while !self.jobs.is_empty() && !self.is_past_cutoff() {
            let Some(plan) = self.plan(Goal::Sync, true) else { break };
            let may_be_served = (plan.graph.snapshot.processes.iter())
                .any(|process| !process.spared && Process::may_serve_unseen(process));
            if self.run_round(plan, Goal::Sync, |_| true) {
                continue;
            }
            let must_wait = |this: &Self| {
                let mut waiting = this.jobs.iter().filter(|(_, job)| job.timed_out.is_none());
                waiting
                    .any(|(id, _)| may_be_served || this.clocks.is_writing(id, this.machine.now()))
            };
            while must_wait(self) {
                self.poll(TICK);
            }
            // A sync may have waited for a resume that has only now ended.
            if !self.run_once(Goal::Sync, |_| true) {
                break;
            }
        }
    }

    /// For after processes have been killed, which may have written where only sync(2) reaches.
    pub fn repeat_sync_all(&mut self) {
        self.retries.repeat_sync_all();
    }

    pub fn has_lost_data(&self) -> bool {
        !self.outcomes.lost().is_empty()
    }

    /// For a failed write that only this `line` of the kernel's log tells of.
    pub fn note_lost_write(&mut self, line: &str) {
        self.outcomes.on_lost_write(line);
    }

    /// What the next teardown of this shutdown should know.
    pub fn save(mut self) -> SavedState {
        self.forget_attempts();
        let lost = self.outcomes.lost().clone();
        SavedState { waited: self.clocks.waited, retries: self.retries.into_state(), lost }
    }

    /// For after a hook or a shell, which may have frozen, suspended or written again.
    pub fn forget_attempts(&mut self) {
        self.retries.forget_attempts();
    }

    /// Adds what this teardown did to `report`, and replaces its list of what is left.
    pub fn fill_in(&mut self, report: &mut Report) {
        let plan = self.unused_plan.clone().or_else(|| self.plan(Goal::ReadOnly, true));
        report.problems.extend(self.outcomes.take_problems());
        let Some(plan) = plan else { return };
        let present = leftovers::present(&plan.graph, &self.jobs);
        report.released.extend(self.outcomes.take_released(&present));
        let leftovers = Leftovers::new(&plan.graph, &self.outcomes, &self.retries, &self.jobs);
        report.left = leftovers.list();
        report.keys = leftovers.keys(&report.released);
        // A process that has outlasted SIGKILL fails its step, and does not time it out.
        for node in plan.graph.ids().filter(|_| !report.left.is_empty()) {
            let kill = self.outcomes.of(plan.graph.key(node), StepKind::Release);
            if let (Some(process), Some(_)) = (plan.graph.process(node), kill) {
                let name = plan.graph.resource(node).to_string();
                self.outcomes.add_wait(name, self.machine.kernel_stack(process.pid));
            }
        }
        self.outcomes.move_notes_to(report);
    }

    /// The time since the last call was the caller's, and does not count as waiting.
    fn begin(&mut self) {
        self.last_poll = self.machine.now();
        self.clocks.note_progress(self.last_poll);
        self.clocks.expect_more_dirty_data();
    }

    fn release(&mut self, goal: Goal) -> bool {
        self.retries.begin_goal();
        while let Some(plan) = self.plan(goal, true) {
            if plan.steps.is_empty() && !self.has_live_jobs() {
                return self.jobs.is_empty();
            }
            if self.is_past_cutoff() {
                self.outcomes.add_problem("the deadline cut the release of storage short".into());
                break;
            }
            let assessment =
                self.retries.assess(&plan, self.clocks.is_overdue(), !self.jobs.is_empty());
            if assessment.has_shrunk {
                self.clocks.expect_more_dirty_data();
            }
            if !assessment.is_worth_running {
                if !self.has_live_jobs() {
                    break;
                }
                while self.has_live_jobs() && self.poll(TICK).is_empty() {}
                continue;
            }
            self.run_round(plan.clone(), goal, |_| true);
            let has_unseen_holder = !self.has_live_jobs() && self.may_have_unseen_holder(&plan);
            let pause = self.retries.escalate(!self.jobs.is_empty(), has_unseen_holder);
            self.pause(pause);
        }
        false
    }

    /// A process can hold storage in ways that /proc does not show.
    fn may_have_unseen_holder(&self, plan: &Plan) -> bool {
        plan.steps.iter().any(|step| {
            matches!(plan.graph.nodes[step.node].item, Item::HiddenSuperblock(_))
                || self.outcomes.of(plan.graph.key(step.node), step.kind)
                    == Some(&Err(Failure::Busy))
        })
    }

    /// Returns early when a job ends.
    fn pause(&mut self, length: Duration) {
        let end = self.machine.now() + length;
        while let Some(rest) = end.checked_sub(self.machine.now()).filter(|rest| !rest.is_zero()) {
            if !self.poll(rest).is_empty() {
                break;
            }
        }
    }

    fn has_live_jobs(&self) -> bool {
        let now = self.machine.now();
        self.jobs
            .iter()
            .any(|(id, job)| self.clocks.is_worth_waiting_for(id, job, &self.retries, now))
    }

    fn plan(&mut self, goal: Goal, with_processes: bool) -> Option<Rc<Plan>> {
        self.unused_plan = None;
        if !self.jobs.is_empty() {
            self.poll(Duration::ZERO);
        }
        self.machine.heartbeat();
        let snapshot = match self.machine.snapshot(with_processes) {
            Ok(snapshot) => snapshot,
            Err(error) => {
                self.outcomes.add_problem(format!("cannot read the mount table: {error}"));
                return None;
            }
        };
        let retries = self.retries.state(self.jobs.values().any(Job::is_sync));
        let plan = Rc::new(Plan::new(Graph::new(snapshot, self.keep), goal, retries));
        log::debug!("{goal:?}: {} steps", plan.steps.len());
        if with_processes {
            self.outcomes.note_resources(&plan.graph);
            self.unused_plan = Some(plan.clone());
        }
        for key in &plan.retained_keys {
            let [mapping, user] = [key.mapping, key.user].map(|node| plan.graph.resource(node));
            self.outcomes.add_problem(format!(
                "{mapping} keeps its key: {user} would mark it as failed on its other disks"
            ));
        }
        Some(plan)
    }

    /// Returns whether it started a job.
    fn run_once(&mut self, goal: Goal, is_allowed: fn(&Step) -> bool) -> bool {
        let plan = self.plan(goal, !matches!(goal, Goal::Sync | Goal::ReadOnly));
        let plan = plan.filter(|plan| plan.steps.iter().any(is_allowed));
        plan.is_some_and(|plan| self.run_round(plan, goal, is_allowed))
    }

    /// One round that waits for each of its steps, however slow.
    fn run_to_the_end(&mut self, goal: Goal, is_allowed: fn(&Step) -> bool) {
        self.run_once(goal, is_allowed);
        while self.has_live_jobs() {
            self.poll(TICK);
        }
    }

    /// Runs the steps of one plan, as many at once as their order allows.
    /// Returns whether it started a job.
    fn run_round(&mut self, plan: Rc<Plan>, goal: Goal, is_allowed: fn(&Step) -> bool) -> bool {
        self.unused_plan = None;
        let conflicts = self.jobs.conflicts();
        let round = self.jobs.begin_round(plan.clone());
        self.machine.begin_round(&round);
        let mut order = Order::new(&plan.steps);
        let mut last_end = self.machine.now();
        let mut has_started_any = false;
        loop {
            while let Some(id) = order.next() {
                let step = &plan.steps[id];
                let step_key = plan.step_key(step);
                let is_barred = !is_allowed(step)
                    || conflicts.forbid(&step_key, &step.operation)
                    || self.retries.is_exhausted(&step_key);
                if is_barred || step.operation == Operation::Nothing {
                    order.end(id, !is_barred);
                } else {
                    self.machine.submit(self.jobs.add(&round, id));
                    has_started_any = true;
                }
            }
            let has_stalled = goal <= Goal::Everything && self.machine.now() >= last_end + STALL;
            if has_stalled || self.jobs.of_round(&round).all(|job| job.timed_out.is_some()) {
                break;
            }
            for Ended { job, has_succeeded } in self.poll(TICK) {
                if let Some(step) = round.step(job) {
                    order.end(step, has_succeeded);
                    last_end = self.machine.now();
                }
            }
        }
        for never_started in self.machine.end_round() {
            self.jobs.remove(never_started);
        }
        for job in self.jobs.of_round(&round) {
            job.late_since = Some(self.machine.now());
            if self.retries.on_late(job) {
                self.clocks.expect_more_dirty_data();
            }
        }
        has_started_any
    }

    /// Waits for at most `limit`, and passes on to the parts what has happened.
    fn poll(&mut self, limit: Duration) -> Vec<Ended> {
        // Taking snapshots and planning beside a job that is stuck count as waiting for it.
        let is_stuck = self.jobs.values().any(|job| job.late_since.is_some());
        let start = if is_stuck { self.last_poll } else { self.machine.now() };
        let events = self.machine.wait(limit.min(TICK));
        let now = self.machine.now();
        self.last_poll = now;
        let mut ended: Vec<Ended> =
            events.into_iter().filter_map(|it| self.on_event(it, now)).collect();
        if ended.iter().any(|end| end.has_succeeded) {
            self.clocks.note_progress(now);
        }
        let mut expired = Vec::new();
        for due in self.clocks.tick(&mut self.machine, &self.jobs, &mut self.retries) {
            match due {
                Due::Remedy(job, step) => self.start_remedy(job, step),
                Due::TimeOut(job, expiry) => expired.push((job, expiry)),
            }
        }
        if let Some(first) = expired.first().and_then(|&(job, _)| self.jobs.get(job)) {
            log::warn!("no answer from {}{}", first.name(), and_more(expired.len()));
        }
        for (job, expiry) in expired {
            self.time_out(job, expiry, now);
            ended.push(Ended { job, has_succeeded: false });
        }
        self.clocks.count_wait(start, now);
        if self.clocks.is_bounded(&self.jobs, &self.retries, now) {
            self.machine.heartbeat();
        }
        ended
    }

    /// The end of a remedy is not returned: what it achieves shows in the job that it frees.
    fn on_event(&mut self, event: Event, now: Duration) -> Option<Ended> {
        match event {
            Event::Started(id) => {
                let job = self.jobs.get_mut(id)?;
                job.started = Some(now);
                self.retries.on_started(job);
                None
            }
            Event::Finished(id, outcome) => {
                let job = self.jobs.remove(id)?;
                let has_succeeded = outcome.is_ok();
                self.clocks.forget(id);
                self.retries.on_finished(&job, &outcome);
                self.outcomes.on_finished(&job, outcome);
                (!job.is_remedy()).then_some(Ended { job: id, has_succeeded })
            }
        }
    }

    fn start_remedy(&mut self, silent: JobId, step: Step) {
        let Some(plan) = self.jobs.get(silent).map(|job| job.plan.clone()) else { return };
        let step_key = plan.step_key(&step);
        if self.jobs.values().any(|job| job.step_key() == step_key) {
            return;
        }
        if step.kind == StepKind::Disconnect {
            log::warn!(
                "no answer from {}, whose transport is down",
                plan.graph.resource(step.node)
            );
        }
        let operation = step.operation.clone();
        self.machine.start_alone(self.jobs.add_remedy(plan, step), &operation);
    }

    fn time_out(&mut self, id: JobId, expiry: Expiry, now: Duration) {
        let Some(job) = self.jobs.get_mut(id) else { return };
        job.timed_out = Some(now);
        let waiter = match job.step().operation {
            Operation::Kill { .. } => job.io_path().processes.first().copied(),
            _ => self.machine.worker(id),
        };
        let stack = waiter.map(|pid| self.machine.kernel_stack(pid)).unwrap_or_default();
        self.outcomes.add_wait(job.name(), stack);
        if expiry.is_cut_short {
            self.outcomes.add_problem(format!("the deadline ended the wait for {}", job.name()));
        }
        // A signal interrupts a wait for an NFS or FUSE server, or our own polling, but not block I/O
        // (D state). A worker that waits for a disk is kept: its result still counts if the disk
        // recovers.
        if expiry.devices.is_empty() || job.io_path().has_server || job.started.is_none() {
            self.machine.interrupt(id);
        }
        if let Some((disk, option)) = expiry.live_disk {
            let disk = job.plan.graph.resource(disk);
            self.outcomes
                .add_problem(format!("{disk} is alive, but {option} ended the wait for it"));
        }
        self.retries.on_timed_out(job);
        self.retries.on_silent(expiry.devices);
        self.outcomes.on_timed_out(job, expiry.silence);
    }
}
