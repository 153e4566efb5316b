//! The executor: looks, plans and acts until nothing is left or nothing more can be done.
//!
//! It ends because every round must show progress of a finite kind: fewer resources than ever
//! before, less left to write than ever before, or a fact about a task that was not yet known.

mod jobs;
mod kernel;
mod keyring;
mod limits;
mod machine;
mod operations;
mod order;
mod progress;
mod queue;
mod round;
#[cfg(test)]
mod tests;
mod verdict;
mod wire;
mod workers;

pub use kernel::Kernel;
pub use keyring::wipe_keyring;
pub use limits::Limits;
pub use order::Order;

use crate::report::Resource;
use crate::storage::{
    Effort, Experience, Goal, Graph, Item, Keep, Key, Operation, Plan, Step, Task, Verb,
};
use jobs::Job;
use machine::{Failure, JobId, Machine, Outcome};
use progress::Progress;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::time::Duration;

/// Where the built-in teardown stands among the `shutdown` hooks: in the places of dracut's own.
pub const PLACES: [(&str, Goal); 3] =
    [("20-multipath", Goal::Multipath), ("25-dm", Goal::Dm), ("30-md", Goal::Everything)];

/// The pause after the first round that changed nothing. It doubles with each further one.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const MOST_FRUITLESS_ROUNDS: u32 = 8;
const ROUNDS_BEFORE_STRAYS: u32 = 3;

/// What the engine hands to the stage, so that no timeout is paid twice.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Memory {
    waited: Duration,
    experience: Experience,
    /// What has reported a write error.
    lost: HashSet<Key>,
}

pub struct Teardown<M> {
    machine: M,
    keep: Keep,
    pub limits: Limits,
    memory: Memory,
    jobs: BTreeMap<JobId, Job>,
    next_job: JobId,
    outcomes: HashMap<Task, Outcome>,
    was_slow: HashSet<Task>,
    finished_late: HashSet<Task>,
    has_learned: bool,
    was_writing: bool,
    progress: Progress,
    last_progress: Duration,
    last_attended: Duration,
    last_tick: Duration,
    last_notice: Duration,
    /// Every resource that there was to release, each with its place in the order of sight.
    seen: HashMap<Key, (usize, Resource)>,
    /// The last plan, while nothing has been done since its snapshot.
    current: Option<Rc<Plan>>,
    problems: Vec<String>,
}

impl<M: Machine> Teardown<M> {
    pub fn new(machine: M, keep: Keep, limits: Limits, memory: Memory) -> Self {
        let now = machine.now();
        Self {
            machine,
            keep,
            limits,
            memory,
            jobs: BTreeMap::new(),
            next_job: 0,
            outcomes: HashMap::new(),
            was_slow: HashSet::new(),
            finished_late: HashSet::new(),
            has_learned: false,
            was_writing: false,
            progress: Progress::default(),
            last_progress: now,
            last_attended: now,
            last_tick: now,
            last_notice: now,
            seen: HashMap::new(),
            current: None,
            problems: Vec::new(),
        }
    }

    /// Works towards `goal`. Returns whether nothing of it is left to do.
    pub fn reach(&mut self, goal: Goal) -> bool {
        self.last_progress = self.machine.now();
        self.last_attended = self.last_progress;
        self.progress.start_again();
        if (Goal::Mounts..=Goal::Everything).contains(&goal) {
            return self.release(goal);
        }
        self.run_once(goal, |_| true);
        if goal == Goal::Seal {
            // A mapping that has lost its key lets go of the devices below it.
            self.run_once(Goal::Everything, |step| {
                matches!(step.operation, Operation::Remove(_) | Operation::Nothing)
            });
        }
        self.jobs.is_empty()
    }

    fn run_once(&mut self, goal: Goal, is_allowed: fn(&Step) -> bool) {
        if let Some(plan) = self.plan(goal).filter(|plan| plan.steps.iter().any(is_allowed)) {
            self.current = None;
            self.run_round(&plan, goal, is_allowed);
        }
        // A sync may go on while the processes are ended.
        while goal != Goal::Unstick && self.has_live_jobs() {
            self.attend(jobs::TICK, None);
        }
    }

    pub fn has_lost_data(&self) -> bool {
        !self.memory.lost.is_empty()
    }

    /// What the next teardown of this shutdown should know.
    pub fn into_memory(mut self) -> Memory {
        self.forget_what_was_tried();
        self.memory
    }

    /// For after a hook or a shell, which may have frozen, suspended or written again.
    pub fn forget_what_was_tried(&mut self) {
        let experience = &mut self.memory.experience;
        experience
            .spent
            .retain(|task| matches!(task.verb, Verb::Release | Verb::Force | Verb::Cut));
        experience.troubled.retain(|key| experience.dead.contains(key));
    }

    fn release(&mut self, goal: Goal) -> bool {
        let mut fewest = [usize::MAX; 2];
        let mut fruitless = 0;
        self.memory.experience.effort = Effort::Plain;
        while let Some(plan) = self.plan(goal) {
            if plan.steps.is_empty() && !self.has_live_jobs() {
                return self.jobs.is_empty();
            }
            let left = count_releases(&plan);
            let has_shrunk = left[0] < fewest[0] || left[1] < fewest[1];
            fewest = [left[0].min(fewest[0]), left[1].min(fewest[1])];
            if has_shrunk {
                self.progress.start_again();
            }
            let is_fruitful = std::mem::take(&mut self.has_learned) || has_shrunk;
            fruitless = if is_fruitful { 0 } else { fruitless + 1 };
            let is_hurried = self.limits.is_overdue(self.memory.waited);
            let patience =
                if is_hurried { ROUNDS_BEFORE_STRAYS + 1 } else { MOST_FRUITLESS_ROUNDS };
            // The kernel may be writing out a file system that was detached lazily.
            if std::mem::take(&mut self.was_writing) && self.jobs.is_empty() {
                fruitless = fruitless.min(patience);
            }
            if fruitless > patience {
                if !self.has_live_jobs() {
                    break;
                }
                while self.has_live_jobs() && !self.attend_late_jobs() {}
                continue;
            }
            self.current = None;
            self.run_round(&plan, goal, |_| true);
            self.try_harder(&plan, fruitless);
            if fruitless > 0 {
                self.pause(FIRST_PAUSE * (1 << (fruitless - 1)));
            }
        }
        false
    }

    /// Returns whether a job has ended or expired.
    fn attend_late_jobs(&mut self) -> bool {
        let count = |jobs: &BTreeMap<_, Job>| {
            (jobs.len(), jobs.values().filter(|job| job.is_abandoned).count())
        };
        let before = count(&self.jobs);
        self.attend(jobs::TICK, None);
        count(&self.jobs) != before
    }

    fn try_harder(&mut self, plan: &Plan, fruitless: u32) {
        // A process can hold storage in ways that /proc does not show.
        let may_be_a_stray = |step: usize| {
            let node = plan.steps[step].node;
            matches!(plan.graph.nodes[node].item, Item::Hidden(_))
                || self.outcomes.get(&plan.task(step)) == Some(&Err(Failure::Busy))
        };
        let effort = if fruitless >= ROUNDS_BEFORE_STRAYS
            && !self.has_live_jobs()
            && (0..plan.steps.len()).any(may_be_a_stray)
        {
            Effort::Strays
        } else if fruitless > 0 || !self.jobs.is_empty() {
            Effort::Protect
        } else {
            Effort::Plain
        };
        if effort > self.memory.experience.effort {
            (self.memory.experience.effort, self.has_learned) = (effort, true);
        }
    }

    fn pause(&mut self, length: Duration) {
        let end = self.machine.now() + length;
        while let Some(rest) = end.checked_sub(self.machine.now()).filter(|rest| !rest.is_zero()) {
            let running = self.jobs.len();
            self.attend(rest, None);
            if self.jobs.len() < running {
                break;
            }
        }
    }

    fn plan(&mut self, goal: Goal) -> Option<Rc<Plan>> {
        self.current = None;
        if !self.jobs.is_empty() {
            self.attend(Duration::ZERO, None);
        }
        self.machine.pulse();
        let with_processes = !matches!(goal, Goal::Unstick | Goal::ReadOnly);
        let snapshot = match self.machine.look(with_processes) {
            Ok(snapshot) => snapshot,
            Err(error) => {
                self.add_problem(format!("cannot read the mount table: {error}"));
                return None;
            }
        };
        let plan = Plan::new(Graph::new(snapshot, self.keep), goal, &self.memory.experience);
        for node in verdict::releasable(&plan.graph).filter(|_| with_processes) {
            let place = self.seen.len();
            let entry = self.seen.entry(plan.graph.key(node));
            entry.or_insert_with(|| (place, plan.graph.resource(node)));
        }
        log::debug!("{goal:?}: {} steps", plan.steps.len());
        let plan = Rc::new(plan);
        self.current = with_processes.then(|| plan.clone());
        Some(plan)
    }

    fn add_problem(&mut self, problem: String) {
        if !self.problems.contains(&problem) {
            log::warn!("{problem}");
            self.problems.push(problem);
        }
    }
}

/// Storage and processes apart, so that a process that keeps forking hides no other progress.
fn count_releases(plan: &Plan) -> [usize; 2] {
    let mut counts = [0; 2];
    for step in plan.steps.iter().filter(|step| matches!(step.verb, Verb::Release | Verb::Force)) {
        counts[usize::from(matches!(plan.graph.nodes[step.node].item, Item::Process(_)))] += 1;
    }
    counts
}
