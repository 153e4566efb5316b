//! `/shutdown`: releases every mount and device from the root in RAM, with the hooks in between.

use super::keeper::{Ending, Link};
use super::summary::Summary;
use super::{prepare, shell};
use crate::hooks::{self, Hook, Phase};
use crate::options::Options;
use crate::report::{HookResult, HookRun};
use crate::storage::{Goal, Keep};
use crate::teardown::{Kernel, Limits, PLACES, Teardown};
use std::path::Path;

/// How often a failing `shutdown` hook runs before its `final` call. dracut's hooks count on it.
const ROUNDS: usize = 41;

pub fn run(link: &Link) -> Ending {
    let pulse = || link.pulse();
    let (mut summary, memory) = Summary::resume(link);
    let options = Options::load(Path::new("/"));
    link.obey(&options);
    let stage = Stage { options: &options, link };
    if !link.is_second_try {
        hooks::prepare(&options, &pulse);
    }
    if options.break_pre_shutdown {
        shell::break_at("pre-shutdown", &options, link);
    }
    let runs = stage.run_each(Phase::PreShutdown);
    summary.report.hooks.extend(runs);
    summary.end_phase("pre-shutdown");

    prepare::forget_interpreters();
    let limits = Limits::new(&options);
    let mut teardown = Teardown::new(Kernel::new(&pulse), Keep::ShutdownRoot, limits, memory);
    let (is_released, runs) = stage.release(&mut teardown);
    summary.report.hooks.extend(runs);
    summary.end_phase("teardown");
    summary.conclude(&mut teardown, is_released, "everything", &options, link);

    let had_shell = options.break_shutdown && shell::break_at("shutdown", &options, link);
    // Whatever was mounted by hand must be down before a hook cuts the power.
    if had_shell && is_released {
        teardown.forget_what_was_tried();
        if !teardown.reach(Goal::Everything) {
            teardown.reach(Goal::Seal);
        }
    }
    stage.run_each(Phase::Last);
    Ending::Finish
}

struct Stage<'a> {
    options: &'a Options,
    link: &'a Link<'a>,
}

impl Stage<'_> {
    fn find(&self, phase: Phase) -> Vec<Hook> {
        if self.link.is_second_try { Vec::new() } else { hooks::find(Path::new("/"), phase) }
    }

    fn run(&self, hook: &Hook, is_final: bool) -> HookRun {
        hooks::run(hook, self.link.action(), is_final, self.options, &|| self.link.pulse())
    }

    fn run_each(&self, phase: Phase) -> Vec<HookRun> {
        self.find(phase).iter().map(|hook| self.run(hook, false)).collect()
    }

    /// Returns whether everything is released, and each hook's last run.
    fn release(&self, teardown: &mut Teardown<Kernel>) -> (bool, Vec<HookRun>) {
        let hooks = self.find(Phase::Shutdown);
        let mut runs = Vec::new();
        let mut reached = None;
        // The teardown stops on its way only where a hook has its place.
        for hook in &hooks {
            let passed = PLACES.iter().rev().find(|(place, _)| *place <= hook.name.as_str());
            let goal = passed.map_or(Goal::Mounts, |place| place.1);
            if reached.replace(goal) != Some(goal) {
                teardown.reach(goal);
            }
            runs.push(self.run(hook, false));
        }
        let mut is_released = teardown.reach(Goal::Everything);
        for round in 1..=ROUNDS {
            let is_final = round == ROUNDS;
            let mut may_have_freed = false;
            for (hook, run) in hooks.iter().zip(&mut runs) {
                if self.is_due(run, is_final) {
                    let spent = run.milliseconds;
                    *run = self.run(hook, is_final);
                    run.milliseconds += spent;
                    may_have_freed |= is_final || run.result == HookResult::Succeeded;
                }
            }
            if may_have_freed {
                is_released = teardown.reach(Goal::Everything);
            }
        }
        (is_released, runs)
    }

    /// A hook that fails slowly has one time limit for all its ordinary rounds together.
    fn is_due(&self, last: &HookRun, is_final: bool) -> bool {
        let has_time =
            |limit: std::time::Duration| u128::from(last.milliseconds) < limit.as_millis();
        matches!(last.result, HookResult::Failed { .. })
            && (is_final || self.options.hook_timeout.is_none_or(has_time))
    }
}
