//! The order of a shutdown's end. `ending.rs` has its last part, and `budget/` who gets how much time.
//!
//! ```text
//! engine   sync ► processes ► release ► systemd's hooks ► pivot, or else the ending
//! stage    pre-shutdown hooks ► release, with the shutdown hooks ► the ending
//! ```
//!
//! PID 1 has a child do this. If that crashes or hangs, a second does it without hooks, and a third
//! does only the ending.

use super::ending::{self, Storage};
use super::host::{Handover, Host, Next, Standing};
use super::run::{Attempt, Run};
use crate::budget::{Budget, Part};
use crate::hooks::{self, Phase};
use crate::options::Pivot;
use crate::report::{HookResult, HookRun};
use crate::storage::{Goal, Keep};
use crate::teardown::HOOK_POSITIONS;
use std::time::Duration;

/// How often a failing `shutdown` hook runs before its `final` call. dracut's hooks count on it.
const MAX_HOOK_ROUNDS: usize = 41;

/// Where the sequence is entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Engine,
    /// The engine, where the init is still PID 1. It cannot pivot.
    BesideInit,
    /// The same with no grace for processes and no hook. The root's disk may be gone.
    Emergency,
    /// After the engine.
    FailedPivot,
    Stage,
}

pub fn shut_down<H: Host>(host: &H, mut entry: Entry, budget: Budget) -> H::End {
    let budget = budget.with_time_after(Part::SystemHooks, host.now());
    let mut standing = Standing { budget, are_keys_settled: false };
    loop {
        match supervise(host, entry, &mut standing) {
            Some(Next::Pivot) if host.pivot(standing.budget) => entry = Entry::Stage,
            Some(Next::Pivot) => entry = Entry::FailedPivot,
            next => return ending::reboot(host, standing, next.is_some()),
        }
    }
}

/// `None` if no child has come to the end.
fn supervise<H: Host>(host: &H, entry: Entry, standing: &mut Standing) -> Option<Next> {
    let keep = if entry == Entry::Stage { Keep::ShutdownRoot } else { Keep::RunningRoot };
    for mut attempt in [Attempt::First, Attempt::Second, Attempt::Last] {
        let known = *standing;
        if !known.budget.has_time_for(Part::Work, host.now()) {
            break;
        }
        if attempt == Attempt::Second && !known.budget.has_time_for(Part::Release, host.now()) {
            attempt = Attempt::Last;
        }
        let work = || {
            let mut run = Run::new(host, keep, attempt, known);
            match entry {
                _ if attempt == Attempt::Last => {
                    run.read_options(Duration::ZERO);
                    ending::finish(run, Storage::Left)
                }
                Entry::Engine | Entry::BesideInit | Entry::Emergency => engine(run, entry),
                Entry::FailedPivot => {
                    run.read_options(run.time_for(Part::Errand));
                    without_pivot(run)
                }
                Entry::Stage => stage(run),
            }
        };
        match host.supervise(standing, &work) {
            Ok(next) => return Some(next),
            Err(how) => log::error!("the teardown {how}"),
        }
    }
    None
}

fn engine<H: Host>(mut run: Run<H>, entry: Entry) -> Next {
    let host = run.host;
    // This also resumes a suspended root, from which the options could not be read.
    run.limit_teardown(Part::Release);
    run.teardown.limit_first_sync(run.time_for(Part::FirstSync));
    run.teardown.reach(Goal::Sync);
    let had_deadline = run.budget().length().is_some();
    run.read_options(run.time_for(Part::Errand));
    if !had_deadline {
        run.limit_teardown(Part::Release);
        run.teardown.limit_first_sync(run.time_for(Part::FirstSync));
    }
    let synced = run.teardown.finish_sync();
    run.end_phase("sync");

    let mut gate = run.gate();
    gate.time_left = match entry {
        Entry::Emergency => Some(Duration::ZERO),
        _ => run.budget().limit_of(Part::Processes, host.now()),
    };
    if host.kill_all(synced, gate, run.time_for(Part::Errand)) {
        run.teardown.repeat_sync_all();
    }
    run.end_phase("processes");

    run.limit_teardown(Part::Release);
    run.teardown.reach(Goal::Everything);
    if run.has_time_for(Part::Release) {
        run.teardown.reach(Goal::ReadOnly);
    }
    run.end_phase("engine");

    if run.has_hooks() && entry != Entry::Emergency && run.has_time_for(Part::SystemHooks) {
        let runs = host.run_system_hooks(&run.options, run.time_for(Part::SystemHooks));
        if !runs.is_empty() {
            run.report.hooks.extend(runs);
            run.end_phase("system-shutdown hooks");
        }
    }
    let may_pivot = entry == Entry::Engine && run.options.pivot != Pivot::Never;
    if may_pivot && run.has_time_for(Part::SystemHooks) && host.can_pivot() {
        run.fill_in();
        host.hand_over(&Handover { report: run.report, teardown: run.teardown.save() });
        return Next::Pivot;
    }
    without_pivot(run)
}

fn without_pivot<H: Host>(mut run: Run<H>) -> Next {
    // A hook may have written, or left something behind.
    if !run.report.hooks.is_empty() {
        run.teardown.forget_attempts();
        if run.has_time_for(Part::Release) {
            run.limit_teardown(Part::Release);
            run.teardown.reach(Goal::Everything);
        }
    }
    if let Some(reason) = run.host.why_pivot().filter(|_| run.options.pivot != Pivot::Never) {
        let problem = format!("{reason}, and stays mounted because there was no pivot");
        log::warn!("{problem}");
        run.report.problems.push(problem);
    }
    ending::finish(run, Storage::Left)
}

fn stage<H: Host>(mut run: Run<H>) -> Next {
    run.read_options(Duration::ZERO);
    if run.has_hooks() {
        run.host.prepare_hooks(&run.options, run.time_for(Part::Errand));
    }
    if run.options.break_pre_shutdown {
        run.break_at("pre-shutdown");
    }
    let early = run.hooks(Phase::PreShutdown);
    let runs = hooks::run_in_turn(&early, |hook| run.run_hook(hook, false, Part::Hook));
    run.report.hooks.extend(runs);
    run.end_phase("pre-shutdown");

    run.limit_teardown(Part::Release);
    let storage = if release(&mut run) { Storage::Released } else { Storage::Left };
    run.end_phase("teardown");
    ending::finish(run, storage)
}

/// Returns whether everything is released.
fn release<H: Host>(run: &mut Run<H>) -> bool {
    let hooks = run.hooks(Phase::Shutdown);
    let mut last_runs = Vec::new();
    let mut reached = None;
    // Before each hook, the teardown goes as far as the built-in steps whose names sort before it.
    for hook in &hooks {
        let passed =
            HOOK_POSITIONS.iter().rev().find(|(position, _)| *position <= hook.name.as_str());
        let goal = passed.map_or(Goal::Mounts, |position| position.1);
        if reached.replace(goal) != Some(goal) {
            run.teardown.reach(goal);
        }
        last_runs.push(run.run_hook(hook, false, Part::Hook));
    }
    let mut is_released = run.teardown.reach(Goal::Everything);
    for round in 1..=MAX_HOOK_ROUNDS {
        let is_final = round == MAX_HOOK_ROUNDS;
        let mut may_have_freed = false;
        for (hook, last) in hooks.iter().zip(&mut last_runs) {
            if is_due(run, last, is_final) {
                let spent = last.milliseconds;
                *last = run.run_hook(hook, is_final, Part::Hook);
                last.milliseconds += spent;
                may_have_freed |= is_final || last.result == HookResult::Succeeded;
            }
        }
        if may_have_freed {
            is_released = run.teardown.reach(Goal::Everything);
        }
    }
    run.report.hooks.extend(last_runs);
    is_released
}

/// A hook that fails slowly has one time limit for all its ordinary rounds together.
fn is_due<H: Host>(run: &Run<H>, last: &HookRun, is_final: bool) -> bool {
    let has_time = |limit: Duration| u128::from(last.milliseconds) < limit.as_millis();
    matches!(last.result, HookResult::Failed { .. })
        && run.has_time_for(Part::Hook)
        && (is_final || run.options.hook_timeout.is_none_or(has_time))
}
