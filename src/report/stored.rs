//! A report cut to a size that can be kept, and the verdict on it.

use super::data::{HookResult, HookRun, Keys, Report};
use crate::storage::ResourceKind;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredReport {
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

impl StoredReport {
    /// Keeps at most `max_items` items of each list, the worst first. Of a hook's runs it keeps the last.
    pub(super) fn new(whole: &Report, ended: i64, max_items: usize) -> Self {
        let mut released_counts = BTreeMap::new();
        for resource in &whole.released {
            *released_counts.entry(resource.kind.to_string()).or_default() += 1;
        }
        let mut report = whole.clone();
        let mut seen = HashSet::new();
        report.hooks.reverse();
        report.hooks.retain(|run| seen.insert((run.phase.clone(), run.name.clone())));
        report.hooks.reverse();

        let mut truncation = Truncation { max_items, has_cut: false };
        truncation
            .keep_first(&mut report.released, |resource| resource.kind == ResourceKind::Mount);
        truncation.keep_first(&mut report.left, |left| Reverse(left.data));
        truncation.keep_first(&mut report.hooks, |run| run.result == HookResult::Succeeded);
        truncation.lines(&mut report.problems);
        truncation.lines(&mut report.given_up);
        truncation.lines(&mut report.kept_keys);
        truncation.last_lines(&mut report.kernel_log);
        truncation.keep_first(&mut report.waits, |_| ());
        for wait in &mut report.waits {
            truncation.text(&mut wait.name);
            truncation.lines(&mut wait.stack);
        }
        report.released.iter_mut().for_each(|resource| truncation.text(&mut resource.name));
        for left in &mut report.left {
            truncation.text(&mut left.resource.name);
            truncation.text(&mut left.cause);
            truncation.lines(&mut left.held_by);
        }
        report.hooks.iter_mut().for_each(|run| truncation.last_lines(&mut run.output));
        let left_count = whole.left.len();
        Self { ended, report, released_counts, left_count, abridged: truncation.has_cut }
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

    /// All that a store may show in clear: kinds and counts.
    pub(super) fn went_wrong_in_outline(&self) -> Vec<String> {
        let mut counts: BTreeMap<String, usize> = BTreeMap::new();
        let hooks = self.failed_hooks().map(|_| "hooks that failed".to_owned());
        let left =
            self.report.left.iter().map(|left| format!("left, of kind {}", left.resource.kind));
        let problems = self.report.problems.iter().map(|_| "other problems".to_owned());
        hooks.chain(left).chain(problems).for_each(|kind| *counts.entry(kind).or_default() += 1);
        let key = (self.report.keys == Keys::Left).then(|| "a key stayed in RAM".to_owned());
        key.into_iter()
            .chain(counts.iter().map(|(kind, count)| format!("{kind}: {count}")))
            .collect()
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

    /// `clean`, or `unclean: hook 10-ups timed out, left crypt luks-1`
    pub fn summary(&self) -> String {
        const MAX_NAMES: usize = 4;
        let word = match self.verdict() {
            Verdict::Clean => return "clean".into(),
            Verdict::Troubled => "troubled",
            Verdict::Unclean => "unclean",
        };
        let mut names = self.went_wrong();
        names.extend(self.report.problems.iter().cloned());
        format!("{word}: {}", crate::text::list(&names, MAX_NAMES))
    }

    fn failed_hooks(&self) -> impl Iterator<Item = &HookRun> {
        self.report.hooks.iter().filter(|run| run.result != HookResult::Succeeded)
    }
}

struct Truncation {
    max_items: usize,
    has_cut: bool,
}

impl Truncation {
    /// Leaves a list that is short enough in its order.
    fn keep_first<T, Rank: Ord>(&mut self, list: &mut Vec<T>, rank: impl Fn(&T) -> Rank) {
        if list.len() > self.max_items {
            list.sort_by_key(rank);
            list.truncate(self.max_items);
            self.has_cut = true;
        }
    }

    fn lines(&mut self, lines: &mut Vec<String>) {
        self.keep_first(lines, |_| ());
        lines.iter_mut().for_each(|line| self.text(line));
    }

    fn last_lines(&mut self, lines: &mut Vec<String>) {
        lines.reverse();
        self.lines(lines);
        lines.reverse();
    }

    fn text(&mut self, text: &mut String) {
        let max_bytes = 100 + 4 * self.max_items;
        if let Some((end, _)) = text.char_indices().find(|&(start, _)| start >= max_bytes) {
            text.replace_range(end.., "...");
            self.has_cut = true;
        }
    }
}
