//! The engine, our replacement for systemd-shutdown: it syncs, kills the remaining processes, and
//! releases all that it can while it still runs on the old root.

use super::channel::{Channel, NextAction};
use super::cutoff::cut_off;
use super::invocation::Invocation;
use super::report_builder::ReportBuilder;
use super::{kill, pivot, prepare, wipe_keys, wipe_ram};
use crate::budget::{self, Deadline};
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::gate::{self, Gate};
use crate::hooks;
use crate::options::{Options, Pivot, Warning};
use crate::storage::{self, Goal, Keep, Snapshot, probe};
use crate::sys::isolate;
use crate::teardown::{Kernel, SavedState, Teardown};
use nix::errno::Errno;
use std::path::Path;
use std::time::Duration;
use std::{fs, io};

pub fn run(invocation: &Invocation, channel: &Channel) -> NextAction {
    let heartbeat = || channel.heartbeat();
    let (mut builder, saved) = ReportBuilder::resume(channel);
    let mut teardown = start(&heartbeat, Gate::new(&Options::default(), invocation.grace), saved);
    // This also resumes a suspended root, from which the options could not be read.
    cut_off(&mut teardown, |deadline| deadline.left_for_storage() * 2 / 3);
    teardown.reach(Goal::Sync);
    let options = load_options(channel);
    let mut gate = Gate::new(&options, invocation.grace);
    teardown.set_limits(gate);
    cut_off(&mut teardown, |deadline| deadline.left_for_storage() * 2 / 3);
    let permit = teardown.finish_sync();
    builder.end_phase("sync");

    prepare::clear_binfmt_misc();
    let grace = if invocation.is_emergency { Duration::ZERO } else { Duration::MAX };
    gate.time_left = Deadline::current().map(|_| budget::limit(grace, 8));
    if kill::kill_all(&probe::storage().unwrap_or_default(), permit, gate, &heartbeat) {
        teardown.repeat_sync_all();
    }
    builder.end_phase("processes");

    cut_off(&mut teardown, Deadline::left_for_storage);
    teardown.reach(Goal::Everything);
    teardown.reach(Goal::ReadOnly);
    builder.end_phase("engine");

    let has_time = || Deadline::current().is_none_or(|it| !it.left_for_storage().is_zero());
    if !channel.is_second_try && !invocation.is_emergency && has_time() {
        let runs = hooks::run_system_shutdown(invocation.verb(), &options, &heartbeat);
        if !runs.is_empty() {
            builder.report.hooks.extend(runs);
            builder.end_phase("system-shutdown hooks");
        }
    }
    let may_pivot = !invocation.is_under_init && options.pivot != Pivot::Never && has_time();
    if may_pivot && pivot::make_ready() {
        builder.hand_over(teardown);
        return NextAction::Pivot;
    }
    finish(builder, teardown, &options, channel)
}

/// After a pivot that failed.
pub fn finish_without_pivot(invocation: &Invocation, channel: &Channel) -> NextAction {
    let heartbeat = || channel.heartbeat();
    let options = load_options(channel);
    let (builder, saved) = ReportBuilder::resume(channel);
    finish(
        builder,
        start(&heartbeat, Gate::new(&options, invocation.grace), saved),
        &options,
        channel,
    )
}

pub fn run_in_container(invocation: &Invocation) {
    let options = Options::load(Path::new(SHUTDOWN_ROOT));
    // The storage is the host's, which goes on writing it out.
    if let Some(permit) = gate::after([]) {
        kill::kill_all(&Snapshot::default(), permit, Gate::new(&options, invocation.grace), &|| {});
    }
    hooks::run_system_shutdown(invocation.verb(), &options, &|| {});
}

fn start<'a>(heartbeat: &'a dyn Fn(), gate: Gate, saved: SavedState) -> Teardown<Kernel<'a>> {
    let mut kernel = Kernel::new(heartbeat);
    kernel.spared = probe::processes::ancestors();
    Teardown::new(kernel, Keep::RunningRoot, gate, saved)
}

fn finish(
    mut builder: ReportBuilder,
    mut teardown: Teardown<Kernel>,
    options: &Options,
    channel: &Channel,
) -> NextAction {
    // A hook may have left something behind.
    if !builder.report.hooks.is_empty() {
        cut_off(&mut teardown, Deadline::left_for_storage);
        teardown.forget_attempts();
        teardown.reach(Goal::Everything);
    }
    let reason = storage::why_pivot().ok().flatten();
    if let Some(reason) = reason.filter(|_| options.pivot != Pivot::Never) {
        let problem = format!("{reason}, and stays mounted because there was no pivot");
        log::warn!("{problem}");
        builder.report.problems.push(problem);
    }
    builder
        .report
        .kept_keys
        .extend(wipe_keys::quiesce_and_wipe(&mut teardown, false, &|| channel.heartbeat()));
    let wipe = wipe_ram::WipeScope::new(options, false);
    builder.finish(&mut teardown, "all but the running root", wipe, options, channel);
    NextAction::Finish
}

/// A child reads them first, in case the root is dead.
fn load_options(channel: &Channel) -> Options {
    let root = Path::new(SHUTDOWN_ROOT);
    let is_readable = || {
        let (_, warnings) = Options::load_with_warnings(root);
        let eio = io::Error::from(Errno::EIO).to_string();
        let has_failed = |warning: &Warning| warning.to_string().contains(&eio);
        !warnings.iter().any(has_failed)
            && fs::read_dir("/etc").is_ok_and(|mut names| names.next().is_none_or(|it| it.is_ok()))
    };
    let timeout = budget::limit(Duration::from_secs(10), 6);
    let options = match isolate::call(timeout, &|| channel.heartbeat(), is_readable) {
        Ok(true) => Options::load(root),
        _ => {
            log::warn!("the root file system does not answer; going on with the options in RAM");
            Options::load_from_ram(root)
        }
    };
    channel.apply_options(&options);
    options
}
