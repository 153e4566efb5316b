//! Hands out the steps of a plan as those before them end.

use crate::storage::Step;
use std::collections::VecDeque;

pub struct Order {
    /// For each step, how many must still end before it.
    waiting: Vec<usize>,
    /// Whether a step that it needs has failed.
    doomed: Vec<bool>,
    /// For each step, those that wait for it, and whether they need it to succeed.
    followers: Vec<Vec<(usize, bool)>>,
    ready: VecDeque<usize>,
}

impl Order {
    pub fn new(steps: &[Step]) -> Self {
        let mut followers = vec![Vec::new(); steps.len()];
        for (index, step) in steps.iter().enumerate() {
            step.needs.iter().for_each(|&earlier| followers[earlier].push((index, true)));
            step.after.iter().for_each(|&earlier| followers[earlier].push((index, false)));
        }
        let waiting: Vec<usize> =
            steps.iter().map(|step| step.needs.len() + step.after.len()).collect();
        let ready = (0..steps.len()).filter(|&step| waiting[step] == 0).collect();
        Self { waiting, doomed: vec![false; steps.len()], followers, ready }
    }

    /// A step that may start now.
    pub fn next(&mut self) -> Option<usize> {
        loop {
            let step = self.ready.pop_front()?;
            if !self.doomed[step] {
                return Some(step);
            }
            self.end(step, false);
        }
    }

    /// Only the first end of a step counts.
    pub fn end(&mut self, step: usize, succeeded: bool) {
        for (follower, needs_success) in std::mem::take(&mut self.followers[step]) {
            self.doomed[follower] |= needs_success && !succeeded;
            self.waiting[follower] -= 1;
            if self.waiting[follower] == 0 {
                self.ready.push_back(follower);
            }
        }
    }
}
