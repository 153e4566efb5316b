//! A report cut to a size that can be kept, and the verdict on it.

use crate::report::{HookResult, HookRun, Keys, Report};
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    /// Seconds since 1970.
    pub ended: i64,
    #[serde(flatten)]
    pub report: Report,
    /// By kind. These count what was cut from the lists too.
    pub released_counts: BTreeMap<String, usize>,
    pub left_count: usize,
    pub abridged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Clean,
    /// Everything was released, but a hook failed or there was a problem on the way.
    Troubled,
    Unclean,
}

impl Record {
    /// Keeps at most `most` items of each list, the worst first. Of a hook's runs it keeps the last.
    pub(super) fn new(whole: &Report, ended: i64, most: usize) -> Self {
        let mut released_counts = BTreeMap::new();
        for resource in &whole.released {
            *released_counts.entry(resource.kind.clone()).or_default() += 1;
        }
        let mut report = whole.clone();
        let mut seen = HashSet::new();
        report.hooks.reverse();
        report.hooks.retain(|run| seen.insert((run.phase.clone(), run.name.clone())));
        report.hooks.reverse();

        let mut scissors = Scissors { most, has_cut: false };
        scissors.keep_first(&mut report.released, |resource| resource.kind == "mount");
        scissors.keep_first(&mut report.left, |left| Reverse(left.data));
        scissors.keep_first(&mut report.hooks, |run| run.result == HookResult::Succeeded);
        scissors.lines(&mut report.problems);
        report.released.iter_mut().for_each(|resource| scissors.text(&mut resource.name));
        for left in &mut report.left {
            scissors.text(&mut left.resource.name);
            scissors.text(&mut left.cause);
            scissors.lines(&mut left.held_by);
        }
        for run in &mut report.hooks {
            run.output.reverse();
            scissors.lines(&mut run.output);
            run.output.reverse();
        }
        let left_count = whole.left.len();
        Self { ended, report, released_counts, left_count, abridged: scissors.has_cut }
    }

    pub fn verdict(&self) -> Verdict {
        if self.left_count > 0 || self.report.keys == Keys::Left {
            Verdict::Unclean
        } else if self.failed_hooks().next().is_some() || !self.report.problems.is_empty() {
            Verdict::Troubled
        } else {
            Verdict::Clean
        }
    }

    pub fn milliseconds(&self) -> u64 {
        self.report.phases.iter().fold(0, |sum, phase| phase.milliseconds.saturating_add(sum))
    }

    /// Names alone: no cause, no holder and no output.
    pub fn went_wrong(&self) -> Vec<String> {
        let key = (self.report.keys == Keys::Left).then(|| "a key stayed in RAM".to_owned());
        let hooks = self.failed_hooks().map(|run| match run.result {
            HookResult::TimedOut => format!("hook {} timed out", run.name),
            _ => format!("hook {} failed", run.name),
        });
        let left = self.report.left.iter().map(|left| format!("left {}", left.resource));
        key.into_iter().chain(hooks).chain(left).collect()
    }

    fn failed_hooks(&self) -> impl Iterator<Item = &HookRun> {
        self.report.hooks.iter().filter(|run| run.result != HookResult::Succeeded)
    }
}

struct Scissors {
    most: usize,
    has_cut: bool,
}

impl Scissors {
    /// Leaves a list that is short enough in its order.
    fn keep_first<T, Rank: Ord>(&mut self, list: &mut Vec<T>, rank: impl Fn(&T) -> Rank) {
        if list.len() > self.most {
            list.sort_by_key(rank);
            list.truncate(self.most);
            self.has_cut = true;
        }
    }

    fn lines(&mut self, lines: &mut Vec<String>) {
        self.keep_first(lines, |_| ());
        lines.iter_mut().for_each(|line| self.text(line));
    }

    fn text(&mut self, text: &mut String) {
        let most_bytes = 100 + 4 * self.most;
        if let Some((end, _)) = text.char_indices().find(|&(start, _)| start >= most_bytes) {
            text.replace_range(end.., "...");
            self.has_cut = true;
        }
    }
}
