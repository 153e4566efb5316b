//! The stage, which is `/shutdown` in the root in RAM. It releases every mount and device, the old
//! root among them, and runs the hooks in between.

use super::channel::{Channel, NextAction};
use super::cutoff::cut_off;
use super::invocation::Invocation;
use super::report_builder::ReportBuilder;
use super::{prepare, shell, wipe_keys, wipe_ram};
use crate::budget::Deadline;
use crate::gate::Gate;
use crate::hooks::{self, Hook, Phase};
use crate::options::Options;
use crate::report::{HookResult, HookRun};
use crate::storage::{Goal, Keep};
use crate::teardown::{HOOK_POSITIONS, Kernel, Teardown};
use std::path::Path;

/// How often a failing `shutdown` hook runs before its `final` call. dracut's hooks count on it.
const MAX_HOOK_ROUNDS: usize = 41;

pub fn run(invocation: &Invocation, channel: &Channel) -> NextAction {
    let heartbeat = || channel.heartbeat();
    let (mut builder, saved) = ReportBuilder::resume(channel);
    let options = Options::load(Path::new("/"));
    channel.apply_options(&options);
    let wipe = wipe_ram::WipeScope::new(&options, true);
    let stage = Stage { options: &options, channel };
    if !channel.is_second_try {
        hooks::prepare(&options, &heartbeat);
    }
    if options.break_pre_shutdown {
        shell::break_at("pre-shutdown", &options, channel);
    }
    let runs = stage.run_each(Phase::PreShutdown);
    builder.report.hooks.extend(runs);
    builder.end_phase("pre-shutdown");

    prepare::clear_binfmt_misc();
    let gate = Gate::new(&options, invocation.grace);
    let mut teardown = Teardown::new(Kernel::new(&heartbeat), Keep::ShutdownRoot, gate, saved);
    cut_off(&mut teardown, Deadline::left_for_storage);
    let (is_released, runs) = stage.release(&mut teardown);
    builder.report.hooks.extend(runs);
    builder.end_phase("teardown");
    builder.report.kept_keys.extend(wipe_keys::quiesce_and_wipe(
        &mut teardown,
        is_released,
        &heartbeat,
    ));
    builder.finish(&mut teardown, "everything", wipe, &options, channel);

    let had_shell = options.break_shutdown && shell::break_at("shutdown", &options, channel);
    // Whatever was mounted by hand must be down before a hook cuts the power.
    if had_shell && is_released {
        teardown.forget_attempts();
        if !teardown.reach(Goal::Everything) {
            teardown.reach(Goal::Quiesce);
        }
    }
    stage.run_each(Phase::Last);
    NextAction::Finish
}

struct Stage<'a> {
    options: &'a Options,
    channel: &'a Channel<'a>,
}

impl Stage<'_> {
    fn find(&self, phase: Phase) -> Vec<Hook> {
        if self.channel.is_second_try { Vec::new() } else { hooks::find(Path::new("/"), phase) }
    }

    fn run(&self, hook: &Hook, is_final: bool) -> HookRun {
        hooks::run(hook, self.channel.action(), is_final, self.options, &|| {
            self.channel.heartbeat()
        })
    }

    fn run_each(&self, phase: Phase) -> Vec<HookRun> {
        hooks::run_in_turn(&self.find(phase), |hook| self.run(hook, false))
    }

    /// Returns whether everything is released, and each hook's last run.
    fn release(&self, teardown: &mut Teardown<Kernel>) -> (bool, Vec<HookRun>) {
        let hooks = self.find(Phase::Shutdown);
        let mut runs = Vec::new();
        let mut reached = None;
        // Before each hook, the teardown goes as far as the built-in steps whose names sort before it.
        for hook in &hooks {
            let passed =
                HOOK_POSITIONS.iter().rev().find(|(position, _)| *position <= hook.name.as_str());
            let goal = passed.map_or(Goal::Mounts, |position| position.1);
            if reached.replace(goal) != Some(goal) {
                teardown.reach(goal);
            }
            runs.push(self.run(hook, false));
        }
        let mut is_released = teardown.reach(Goal::Everything);
        for round in 1..=MAX_HOOK_ROUNDS {
            let is_final = round == MAX_HOOK_ROUNDS;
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
            && Deadline::current().is_none_or(|it| !it.left_for_storage().is_zero())
            && (is_final || self.options.hook_timeout.is_none_or(has_time))
    }
}
