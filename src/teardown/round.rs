//! Runs the steps of one plan, as many at once as its order allows.

use super::jobs::{Job, TICK};
use super::machine::{JobId, Machine};
use super::{Teardown, order::Order};
use crate::storage::{Goal, Key, Operation, Plan, Step, Task, Verb};
use std::collections::HashSet;
use std::rc::Rc;
use std::time::Duration;

/// After so long with no step ending, a new plan may find a way round the slow ones.
const STALL: Duration = Duration::from_secs(1);

impl<M: Machine> Teardown<M> {
    pub(super) fn run_round(&mut self, plan: &Rc<Plan>, goal: Goal, is_allowed: fn(&Step) -> bool) {
        let running: HashSet<Task> = self.jobs.values().map(Job::task).collect();
        let pinned: HashSet<Key> =
            self.jobs.values().flat_map(|job| job.plan.pinned_by(job.step)).collect();
        let first = self.next_job;
        self.next_job += plan.steps.len() as JobId;
        self.machine.begin_round(plan.clone(), first);
        let mut order = Order::new(&plan.steps);
        let mut last_end = self.machine.now();
        loop {
            while let Some(step) = order.next() {
                let task = plan.task(step);
                let is_spent = self.memory.experience.spent.contains(&task);
                let is_barred = !is_allowed(&plan.steps[step])
                    || running.contains(&task)
                    || (task.verb == Verb::Release && pinned.contains(&task.key))
                    || (matches!(task.verb, Verb::Release | Verb::Force) && is_spent);
                if is_barred || plan.steps[step].operation == Operation::Nothing {
                    order.end(step, !is_barred);
                    continue;
                }
                let id = first + step as JobId;
                self.jobs.insert(id, Job::new(plan.clone(), step, last_end));
                self.machine.submit(id);
            }
            let has_stalled = goal <= Goal::Everything && self.machine.now() >= last_end + STALL;
            if has_stalled || self.jobs.range(first..).all(|(_, job)| job.is_abandoned) {
                break;
            }
            if self.attend(TICK, Some(&mut order)) {
                last_end = self.machine.now();
            }
        }
        for id in self.machine.end_round() {
            self.jobs.remove(&id);
        }
        for (_, job) in self.jobs.range_mut(first..) {
            job.is_late = true;
            self.has_learned |= self.was_slow.insert(job.task());
            self.memory.experience.troubled.insert(job.task().key);
        }
    }
}
