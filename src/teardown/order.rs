//! Hands out the steps of a plan as those before them end.

use crate::storage::{Step, StepId};
use index_vec::{IndexVec, index_vec};
use std::collections::VecDeque;

pub struct Order {
    /// For each step, how many must still end before it.
    waiting: IndexVec<StepId, usize>,
    /// Whether a step that it needs has failed.
    skipped: IndexVec<StepId, bool>,
    followers: IndexVec<StepId, Vec<Follower>>,
    ready: VecDeque<StepId>,
}

#[derive(Clone)]
struct Follower {
    step: StepId,
    needs_success: bool,
}

impl Order {
    pub fn new(steps: &IndexVec<StepId, Step>) -> Self {
        let mut followers: IndexVec<StepId, _> = index_vec![Vec::new(); steps.len()];
        for (step, Step { needs, after, .. }) in steps.iter_enumerated() {
            for (earlier, needs_success) in [(needs, true), (after, false)] {
                earlier.iter().for_each(|&it| followers[it].push(Follower { step, needs_success }));
            }
        }
        let waiting: IndexVec<StepId, usize> =
            steps.iter().map(|step| step.needs.len() + step.after.len()).collect();
        let ready = steps.indices().filter(|&step| waiting[step] == 0).collect();
        Self { waiting, skipped: index_vec![false; steps.len()], followers, ready }
    }

    /// A step that may start now.
    pub fn next(&mut self) -> Option<StepId> {
        loop {
            let step = self.ready.pop_front()?;
            if !self.skipped[step] {
                return Some(step);
            }
            self.end(step, false);
        }
    }

    /// Only the first end of a step counts.
    pub fn end(&mut self, ended: StepId, succeeded: bool) {
        for Follower { step, needs_success } in std::mem::take(&mut self.followers[ended]) {
            self.skipped[step] |= needs_success && !succeeded;
            self.waiting[step] -= 1;
            if self.waiting[step] == 0 {
                self.ready.push_back(step);
            }
        }
    }
}
