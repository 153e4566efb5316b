//! The executor: takes a snapshot, plans and acts, until nothing is left or nothing more can be done.
//!
//! [`Teardown`] runs the rounds. Whether a step may lose a write is the gate's to say. The state:
//!
//! | Part | Knows |
//! |---|---|
//! | `jobs` | which steps are running |
//! | `clocks` | what each slow one waits for and since when, with `outages` and `written` |
//! | `retries` | what the next plan must know, and whether another round is worth running |
//! | `outcomes` | what was observed, for the report |

mod clocks;
mod diagnosis;
mod events;
mod jobs;
mod kernel;
mod leftovers;
pub mod machine;
mod notices;
mod operations;
mod order;
mod outages;
mod outcomes;
mod progress;
mod queue;
mod remedies;
mod retries;
#[cfg(test)]
pub mod tests;
mod worker_message;
mod workers;
mod written;

pub use kernel::Kernel;
pub use machine::Machine;
pub use order::Order;

use crate::gate::{self, Gate, Permit};
use crate::report::Report;
use crate::storage::{
    Goal, Graph, Item, Keep, Operation, Plan, Process, RetryState, Running, Snapshot, Step,
    StepKind,
};
use clocks::{Clocks, TICK};
use jobs::{Job, Jobs};
use leftovers::Leftovers;
use machine::{Failure, JobId};
use outcomes::{Losses, Outcomes};
use retries::{Obstacles, Retries};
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
    losses: Losses,
}

pub struct Teardown<M> {
    machine: M,
    keep: Keep,
    jobs: Jobs,
    clocks: Clocks,
    retries: Retries,
    outcomes: Outcomes,
    latest_plan: Option<Rc<Plan>>,
    /// The last plan, while nothing has been done since its snapshot.
    unused_plan: Option<Rc<Plan>>,
    last_poll: Duration,
    /// When the deadline has processes signalled, though the first sync goes on.
    first_sync_until: Duration,
}

/// A job that has finished or timed out.
struct Ended {
    job: JobId,
    has_succeeded: bool,
}

impl<M: Machine> Teardown<M> {
    pub fn new(machine: M, keep: Keep, mut gate: Gate, saved: SavedState) -> Self {
        let now = machine.now();
        gate.waited = saved.waited;
        Self {
            machine,
            keep,
            jobs: Jobs::default(),
            clocks: Clocks::new(gate, now),
            retries: Retries::new(saved.retries),
            outcomes: Outcomes::new(saved.losses),
            latest_plan: None,
            unused_plan: None,
            last_poll: now,
            first_sync_until: Duration::MAX,
        }
    }

    /// For when the options have been read.
    pub fn set_limits(&mut self, gate: Gate) {
        self.clocks.gate = gate.with_spent(&self.clocks.gate);
    }

    /// Gives up what is unfinished after `rest`, and forces what is stuck a little before that.
    pub fn cut_off_after(&mut self, rest: Duration) {
        const MAX_TIME_TO_FORCE: Duration = Duration::from_secs(10);
        self.clocks.cutoff = Some(self.machine.now() + rest);
        self.clocks.gate.time_to_force = MAX_TIME_TO_FORCE.min(rest * 2 / 3);
    }

    pub fn limit_first_sync(&mut self, time: Duration) {
        self.first_sync_until = self.machine.now().saturating_add(time);
    }

    fn is_past_first_sync(&self) -> Option<Permit> {
        gate::at_deadline(self.first_sync_until.saturating_sub(self.machine.now()))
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

    /// Waits for the permit to signal processes: every sync has ended, or has had its time.
    ///
    /// If no process could be serving a disk, a sync that waits for a silent server runs on.
    pub fn finish_sync(&mut self) -> Permit {
        self.begin();
        let mut may_be_served = true;
        while !self.jobs.is_empty() && self.is_past_first_sync().is_none() {
            let Some(plan) = self.plan(Goal::Sync, true) else { break };
            may_be_served = (plan.graph.snapshot.processes.iter())
                .any(|process| !process.spared && Process::may_serve_unseen(process));
            if self.run_round(plan, Goal::Sync, |_| true) {
                continue;
            }
            self.await_signal_permit(may_be_served);
            // A sync may have waited for a resume that has only now ended.
            if !self.run_once(Goal::Sync, |_| true) {
                break;
            }
        }
        self.await_signal_permit(may_be_served)
    }

    fn await_signal_permit(&mut self, may_be_served: bool) -> Permit {
        loop {
            let now = self.machine.now();
            let waited_for = self.jobs.iter().filter(|&(id, job)| {
                !job.is_remedy() && (may_be_served || self.clocks.is_writing(id, now))
            });
            let permit = gate::after(waited_for.map(|(id, job)| self.clocks.may_signal(id, job)));
            if let Some(permit) = permit.or_else(|| self.is_past_first_sync()) {
                return permit;
            }
            self.poll(TICK);
        }
    }

    /// For when a process or a hook may have written where only sync(2) reaches.
    pub fn repeat_sync_all(&mut self) {
        self.clocks.forget_what_is_written(self.machine.now());
        self.retries.repeat_sync_all();
    }

    pub fn has_lost_data(&self) -> bool {
        self.outcomes.has_lost_any()
    }

    /// For failed writes that only these `lines` of the kernel's log tell of.
    pub fn note_lost_writes(&mut self, lines: &[String]) {
        self.outcomes.on_lost_writes(lines);
    }

    /// What the next teardown of this shutdown should know.
    pub fn save(mut self) -> SavedState {
        self.forget_attempts();
        let (waited, losses) = (self.clocks.gate.waited, self.outcomes.losses().clone());
        SavedState { waited, retries: self.retries.into_state(), losses }
    }

    /// For after a hook or a shell, which may have frozen, suspended or written again.
    pub fn forget_attempts(&mut self) {
        self.clocks.forget_what_is_written(self.machine.now());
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
        report.left = leftovers.list(|| self.machine.kernel_holders(&plan.graph.snapshot));
        report.keys = leftovers.keys(&report.released);
        // A process that has outlasted SIGKILL fails its step, and does not time it out.
        for node in plan.graph.ids().filter(|_| !report.left.is_empty()) {
            let kill = self.outcomes.of(plan.graph.key(node), StepKind::Force);
            if let (Some(process), Some(_)) = (plan.graph.process(node), kill) {
                let name = plan.graph.resource(node).to_string();
                self.outcomes.add_wait(name, self.machine.kernel_stack(process.pid));
            }
        }
        self.outcomes.move_notes_to(report);
    }

    /// The time since the last call was the caller's, and does not count as waiting.
    fn begin(&mut self) {
        let now = self.machine.now();
        self.clocks.postpone(now.saturating_sub(std::mem::replace(&mut self.last_poll, now)));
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
                    // While a job ran, nothing was escalated.
                    self.retries.escalate(!self.jobs.is_empty(), self.obstacles(&plan));
                    if !self.retries.has_learned() {
                        break;
                    }
                }
                while self.has_live_jobs()
                    && !self.retries.has_learned()
                    && self.poll(TICK).is_empty()
                {}
                continue;
            }
            self.run_round(plan.clone(), goal, |_| true);
            let obstacles =
                if self.has_live_jobs() { Obstacles::default() } else { self.obstacles(&plan) };
            let pause = self.retries.escalate(!self.jobs.is_empty(), obstacles);
            self.pause(pause);
        }
        false
    }

    fn obstacles(&self, plan: &Plan) -> Obstacles {
        // A process can hold storage in ways that /proc does not show.
        let has_unseen_holder = plan.steps.iter().any(|step| {
            matches!(plan.graph.nodes[step.node].item, Item::HiddenSuperblock(_))
                || self.outcomes.of(plan.graph.key(step.node), step.kind)
                    == Some(&Err(Failure::Busy))
        });
        let has_postponed_step =
            plan.steps.iter().any(|step| step.operation == Operation::Postponed);
        Obstacles { has_unseen_holder, has_postponed_step }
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
        self.jobs.iter().any(|(id, job)| self.clocks.is_worth_waiting_for(id, job, now))
    }

    fn plan(&mut self, goal: Goal, with_processes: bool) -> Option<Rc<Plan>> {
        self.unused_plan = None;
        if !self.jobs.is_empty() {
            self.poll(Duration::ZERO);
        }
        self.machine.heartbeat();
        let mut snapshot = match self.machine.snapshot(with_processes) {
            Ok(snapshot) => snapshot,
            Err(error) => {
                self.outcomes.add_problem(format!("cannot read the mount table: {error}"));
                return None;
            }
        };
        self.retries.recall_roles(&mut snapshot);
        let retries = self.retries.state(running(&self.jobs, &self.clocks, &snapshot));
        let plan = Rc::new(Plan::new(Graph::new(snapshot, self.keep), goal, retries));
        log::debug!("{goal:?}: {} steps", plan.steps.len());
        self.latest_plan = Some(plan.clone());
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
        self.await_live_jobs();
        self.run_once(goal, is_allowed);
        self.await_live_jobs();
    }

    fn await_live_jobs(&mut self) {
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
        let (mut has_started_any, mut has_polled) = (false, false);
        loop {
            while let Some(id) = order.next() {
                let step = &plan.steps[id];
                let step_key = plan.step_key(step);
                let is_barred = !is_allowed(step)
                    || step.operation == Operation::Postponed
                    || conflicts.forbid(&step_key, &step.operation)
                    || self.retries.is_exhausted(&step_key);
                if is_barred || step.operation == Operation::Nothing {
                    order.end(id, !is_barred);
                } else {
                    self.machine.submit(self.jobs.add(&round, id));
                    has_started_any = true;
                }
            }
            let has_stalled = (goal <= Goal::Everything && self.machine.now() >= last_end + STALL)
                || (goal == Goal::Sync && has_polled && self.is_past_first_sync().is_some());
            if has_stalled || self.jobs.of_round(&round).all(|job| job.timed_out.is_some()) {
                break;
            }
            has_polled = true;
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
}

/// What the next plan must know of the jobs.
fn running(jobs: &Jobs, clocks: &Clocks, snapshot: &Snapshot) -> Running {
    let syncs = || jobs.iter().filter(|(_, job)| job.is_sync());
    let is_grace = |job: &&Job| {
        job.timed_out.is_none() && matches!(job.step().operation, Operation::Terminate { .. })
    };
    let mut saving: HashSet<i32> =
        jobs.values().filter(is_grace).filter_map(|job| job.step().operation.target()).collect();
    // A process may start helpers in order to save.
    if let Some(first) = jobs.values().find(is_grace) {
        let known: HashSet<i32> =
            first.plan.graph.snapshot.processes.iter().map(|it| it.pid).collect();
        saving
            .extend(snapshot.processes.iter().map(|it| it.pid).filter(|pid| !known.contains(pid)));
    }
    Running {
        steps: jobs.values().map(|job| job.timed_out.map(|(_, permit)| permit)).collect(),
        syncs: syncs().map(|(id, job)| clocks.may_signal(id, job)).collect(),
        is_syncing: syncs().any(|(_, job)| job.timed_out.is_none()),
        saving,
    }
}
