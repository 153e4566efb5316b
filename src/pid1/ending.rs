//! The one way to reboot(2).
//!
//! ```text
//! the child   sync and quiesce ► keys ► [RAM] ► report ► last hooks ► sync
//! PID 1       if no child got that far: sync, and say that keys may stay ► reboot(2)
//! ```

use super::host::{Host, Next, Standing};
use super::logger;
use super::run::Run;
use crate::budget::Part;
use crate::gate;
use crate::hooks::{self, Phase};
use crate::report::{HookResult, Keys};
use crate::storage::{Goal, Keep};

const MAX_LOGGED_LEFTOVERS: usize = 24;
pub const KEYS_MAY_STAY: &str = "volume keys may still be in RAM";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Released,
    /// Without a pivot, at least the running root is.
    Left,
}

pub fn finish<H: Host>(mut run: Run<H>, storage: Storage) -> Next {
    let (host, has_pivoted) = (run.host, run.keep == Keep::ShutdownRoot);
    if storage == Storage::Left {
        quiesce(&mut run);
    }
    let kept = host.wipe_keyring(storage == Storage::Released, run.time_for(Part::Errand));
    run.report.kept_keys.extend(kept);
    complete_report(&mut run);
    log_outcome(&run, if has_pivoted { "everything" } else { "all but the running root" });
    run.settle_keys();

    // Found before the wipe, which empties the files of all other hooks.
    let last = run.hooks(Phase::Last);
    if run.options.wipe {
        let (time, last) = (run.time_for(Part::Wipe), has_pivoted.then_some(&last[..]));
        host.wipe_ram(&mut run.report, last, &run.options, time);
        run.end_phase("wipe");
    }
    // Before the last hooks, one of which may cut the power.
    host.store(&run.report, &run.options, run.time_for(Part::Report));

    let had_shell = has_pivoted && run.options.break_shutdown && run.break_at("shutdown");
    if had_shell {
        release_again(&mut run, storage);
    }
    let runs = hooks::run_in_turn(&last, |hook| run.run_hook(hook, false, Part::LastHook));
    if !runs.is_empty() {
        release_again(&mut run, storage);
    }
    if runs.iter().any(|it| it.result != HookResult::Succeeded) {
        run.report.hooks.extend(runs);
        run.end_phase("last hooks");
        host.store(&run.report, &run.options, run.time_for(Part::Report));
    }
    Next::Reboot
}

/// `has_finished` is whether a child has come to the end of [`finish`].
pub fn reboot<H: Host>(host: &H, standing: Standing, has_finished: bool) -> H::End {
    let Standing { budget, are_keys_settled } = standing;
    if !has_finished {
        log::error!("giving up; data may be lost");
        host.sync(gate::SYNC, budget.time_for(Part::LastSync, host.now()));
    }
    if !are_keys_settled {
        log::error!("{KEYS_MAY_STAY}");
    }
    host.reboot(budget)
}

/// Leaves what is not released clean on its disks, and wipes its volume keys.
fn quiesce<H: Host>(run: &mut Run<H>) {
    run.limit_teardown(Part::Quiesce);
    run.teardown.reach(Goal::Quiesce);
}

/// For what a hook or a shell has mounted or written. Storage that was quiesced must stay as it is.
fn release_again<H: Host>(run: &mut Run<H>, storage: Storage) {
    if storage == Storage::Released && run.has_time_for(Part::Quiesce) {
        run.teardown.forget_attempts();
        run.limit_teardown(Part::Quiesce);
        if !run.teardown.reach(Goal::Everything) {
            quiesce(run);
        }
    }
    let patience = run.gate().last_sync(!run.report.given_up.is_empty());
    run.host.sync(patience, run.time_for(Part::Work));
}

fn complete_report<H: Host>(run: &mut Run<H>) {
    run.fill_in();
    let (budget, report) = (run.budget(), &mut run.report);
    report.action = run.host.action();
    if !report.kept_keys.is_empty() {
        report.keys = Keys::Left;
    }
    if budget.is_emergency() {
        report.problems.insert(0, "the deadline left no time to stop services".into());
    } else if budget.has_killed_services {
        report.problems.insert(0, "the deadline ended the wait for services".into());
    }
    let is_unclean =
        !report.left.is_empty() || report.keys == Keys::Left || run.teardown.has_lost_data();
    run.host.complete(report, is_unclean);
    run.end_phase("keys");
}

/// `scope` names what a clean end has released.
fn log_outcome<H: Host>(run: &Run<H>, scope: &str) {
    let (report, action) = (&run.report, run.report.action);
    let left = report.left.iter().take(MAX_LOGGED_LEFTOVERS);
    left.for_each(|leftover| log::error!("left {leftover}"));
    report.kept_keys.iter().for_each(|kept| log::error!("{kept}"));
    match report.keys {
        Keys::Left => log::error!("a volume key is still in RAM"),
        Keys::Unknown => log::error!("a mapping does not answer, and may have a key in RAM"),
        Keys::None | Keys::Wiped => {}
    }
    let time = run.elapsed().as_millis();
    let wiped = if report.keys == Keys::Wiped { "; the volume keys are wiped" } else { "" };
    match report.left.len() {
        0 if run.teardown.has_lost_data() => {
            log::error!("released {scope} in {time} ms, but data may be lost; {action}")
        }
        0 => log::info!(target: logger::SUCCESS, "released {scope} in {time} ms; {action}"),
        count => log::error!("{count} not released after {time} ms{wiped}; {action}"),
    }
}
