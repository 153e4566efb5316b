//! What an init turns into: ends the processes, and releases all that it can from the old root.

use super::invocation::Invocation;
use super::keeper::{Ending, Link};
use super::summary::Summary;
use super::{kill, pivot, prepare};
use crate::hooks;
use crate::options::Options;
use crate::storage::{self, Goal, Keep, Snapshot, probe};
use crate::sys::isolate;
use crate::teardown::{Kernel, Limits, Memory, Teardown};
use std::path::Path;
use std::time::Duration;

pub fn run(invocation: &Invocation, link: &Link) -> Ending {
    let pulse = || link.pulse();
    let (mut summary, memory) = Summary::resume(link);
    let mut teardown = start(&pulse, &Options::default(), memory);
    // The options may lie on a root that is suspended.
    teardown.reach(Goal::Unstick);
    let options = load_options(link);
    teardown.limits = Limits::new(&options);
    summary.end_phase("sync");

    prepare::forget_interpreters();
    let grace = options.kill_timeout.unwrap_or(invocation.grace);
    kill::end_all(&probe::storage().unwrap_or_default(), grace, &pulse);
    summary.end_phase("processes");

    teardown.reach(Goal::Everything);
    teardown.reach(Goal::ReadOnly);
    summary.end_phase("engine");

    if !link.is_second_try {
        let runs = hooks::run_system_shutdown(invocation.verb(), &options, &pulse);
        if !runs.is_empty() {
            summary.report.hooks.extend(runs);
            summary.end_phase("system-shutdown hooks");
        }
    }
    if !invocation.is_under_init && pivot::make_ready() {
        summary.hand_over(teardown);
        return Ending::Pivot;
    }
    conclude(summary, teardown, &options, link)
}

/// After a pivot that failed.
pub fn finish_without_pivot(link: &Link) -> Ending {
    let pulse = || link.pulse();
    let options = load_options(link);
    let (summary, memory) = Summary::resume(link);
    conclude(summary, start(&pulse, &options, memory), &options, link)
}

pub fn run_in_container(invocation: &Invocation) {
    let options = Options::load(Path::new(pivot::ROOT));
    kill::end_all(&Snapshot::default(), options.kill_timeout.unwrap_or(invocation.grace), &|| {});
    hooks::run_system_shutdown(invocation.verb(), &options, &|| {});
}

fn start<'a>(pulse: &'a dyn Fn(), options: &Options, memory: Memory) -> Teardown<Kernel<'a>> {
    let mut kernel = Kernel::new(pulse);
    kernel.spared = kill::ancestors();
    Teardown::new(kernel, Keep::RunningRoot, Limits::new(options), memory)
}

fn conclude(
    mut summary: Summary,
    mut teardown: Teardown<Kernel>,
    options: &Options,
    link: &Link,
) -> Ending {
    // A hook may have left something behind.
    if !summary.report.hooks.is_empty() {
        teardown.forget_what_was_tried();
        teardown.reach(Goal::Everything);
    }
    if let Ok(Some(reason)) = storage::why_pivot() {
        let problem = format!("{reason}, and stays mounted because there was no pivot");
        log::warn!("{problem}");
        summary.report.problems.push(problem);
    }
    summary.conclude(&mut teardown, false, "all but the running root", options, link);
    Ending::Finish
}

/// A child reads them first, in case the root is dead.
fn load_options(link: &Link) -> Options {
    let root = Path::new(pivot::ROOT);
    let rehearse = || drop(Options::load_with_warnings(root));
    let options = match isolate::call(Duration::from_secs(10), &|| link.pulse(), rehearse) {
        Some(()) => Options::load(root),
        None => {
            log::warn!("the root file system does not answer; going on with the default options");
            Options::default()
        }
    };
    link.obey(&options);
    options
}
