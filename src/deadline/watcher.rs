//! `pivotdown deadline`: keeps the deadline while the services stop.
//!
//! It sees to it that the init will execute the engine, and has it do so at once when the services'
//! time is up. If the init cannot, or there is no time for services, it becomes the engine itself.

use super::emergency::{is_pid_1_ours, prepare_process, shut_down_beside_init, take_charge};
use crate::action::Action;
use crate::budget::{Budget, Part, record};
use crate::fs::paths::WATCHER_LOCK;
use crate::fs::run_file;
use crate::fs::sysfs::{meminfo, text_attribute, try_set};
use crate::init::{self, Init};
use crate::options::Options;
use crate::report;
use crate::sys::clock::{since_boot, wait_until};
use crate::sys::{isolate, process};
use crate::tolerate::Tolerate;
use anyhow::Result;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use std::thread::sleep;
use std::time::Duration;

/// With at most this much unwritten, the last sync is short even on a slow disk.
const MAX_DIRTY_BYTES: u64 = 32 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How often the init is asked whether it is still shutting down.
const ASK_INTERVAL: Duration = Duration::from_secs(5);

enum Outcome {
    /// PID 1 is the engine or the stage.
    HandedOver,
    Cancelled,
    Due(Budget),
}

/// Without an `action` it asks the init, and returns if no shutdown is under way.
pub fn watch(length: Duration, action: Option<Action>) -> Result<()> {
    let own = Budget::new(since_boot(), length);
    prepare_process()?;
    let (init, is_requested_by_us) = (|| init::running().ok(), action.is_some());
    let Some(action) = action.or_else(|| init()?.shutdown_under_way()) else { return Ok(()) };
    let budget = record::current().unwrap_or(own).or_earlier(own);
    if budget.is_emergency() {
        return take_charge().map(|()| shut_down_beside_init(action, budget));
    }
    // The watcher of an earlier request follows the record, which the later one has shortened.
    let lock = run_file::try_lock(WATCHER_LOCK).tolerate("lock the watcher's file");
    if matches!(lock, Some(None)) {
        return Ok(());
    }
    // Our own command has recorded the deadline, and may since have withdrawn it.
    if !is_requested_by_us {
        record::write(budget)?;
    }
    let (init, old_limits) = (init(), start_writing_out());
    init.map(|init| init.end_in_engine(true).tolerate("mount the engine"));
    if !is_requested_by_us {
        count_from_request(budget, length);
    }
    match wait_for_services(init, budget) {
        Outcome::HandedOver => Ok(()),
        Outcome::Cancelled => {
            record::withdraw();
            report::withdraw_request();
            old_limits.iter().for_each(|(path, value)| try_set(path, value));
            init.map_or(Ok(()), |init| init.end_in_engine(false))
        }
        Outcome::Due(budget) => end_services(init, action, budget),
    }
}

/// logind may have waited for inhibitors, and a busy systemd takes seconds to stop our unit.
fn count_from_request(budget: Budget, length: Duration) {
    if let Some(requested) = report::requested_at(time_to_ask(budget)) {
        let counted = Budget::new(requested, length).with_time_after(Part::Services, since_boot());
        record::write(counted).tolerate("record the request's time");
    }
}

fn wait_for_services(init: Option<&dyn Init>, first: Budget) -> Outcome {
    let mut last_asked = since_boot();
    let read_wipe = || Options::load_with_warnings(crate::fs::paths::SHUTDOWN_ROOT.as_ref()).0.wipe;
    let wipes = isolate::call(time_to_ask(first), &|| {}, read_wipe).unwrap_or(false);
    loop {
        // A zombie would count as a process that has yet to end.
        while waitpid(None, Some(WaitPidFlag::WNOHANG)).is_ok_and(|it| it != WaitStatus::StillAlive)
        {
        }
        if is_pid_1_ours() {
            return Outcome::HandedOver;
        }
        let Some(budget) = record::current() else { return Outcome::Cancelled };
        let unwritten = ["Dirty", "Writeback"].into_iter().filter_map(meminfo).sum();
        let left = budget.time_for_services(since_boot(), unwritten, wipes);
        // The last time is just before the end, so that a slow answer takes nothing from the storage.
        let interval = if left < ASK_INTERVAL / 2 { ASK_INTERVAL / 5 } else { ASK_INTERVAL };
        if left.is_zero() {
            return Outcome::Due(budget);
        } else if since_boot() < last_asked + interval {
            sleep(left.min(POLL_INTERVAL));
        } else if init.is_some_and(|init| has_stopped_shutting_down(init, left)) {
            return Outcome::Cancelled;
        } else {
            last_asked = since_boot();
        }
    }
}

/// As after `systemctl cancel`, or a soft reboot. It is asked twice, since between logind and the init
/// a request shows in neither for a moment.
fn has_stopped_shutting_down(init: &dyn Init, time: Duration) -> bool {
    let is_running = || init.is_surely_running() && !wait_until(POLL_INTERVAL, is_pid_1_ours);
    let ask_twice = || is_running() && is_running();
    isolate::call(time.min(ASK_INTERVAL), &|| {}, ask_twice).unwrap_or(false)
}

fn end_services(init: Option<&dyn Init>, action: Action, mut budget: Budget) -> Result<()> {
    take_charge()?;
    // A second request may have made it one.
    if !budget.is_emergency() {
        let left = budget.left(since_boot()).as_secs();
        log::warn!("{left} s of the deadline are left: no longer waiting for services");
        budget.has_killed_services = true;
        record::write(budget).tolerate("record the end of the services");
        report::record_services(time_to_ask(budget), true).tolerate("read the journal");
        let is_asked = init.is_some_and(|it| it.skip_to_engine(action).tolerate("skip").is_some());
        if is_asked && wait_until(budget.time_for(Part::Handover, since_boot()), is_pid_1_ours) {
            return Ok(());
        }
    }
    shut_down_beside_init(action, budget)
}

fn time_to_ask(budget: Budget) -> Duration {
    budget.time_for(Part::AskingInit, since_boot()).min(ASK_INTERVAL)
}

/// Starts a sync, and holds writers back. Returns the settings that undo the latter.
fn start_writing_out() -> Vec<(String, String)> {
    let mut old = Vec::new();
    for (name, bytes) in [("dirty", MAX_DIRTY_BYTES), ("dirty_background", MAX_DIRTY_BYTES / 8)] {
        // Setting one of the two sets the other to 0.
        let paths = ["bytes", "ratio"].map(|unit| format!("/proc/sys/vm/{name}_{unit}"));
        let in_force =
            |path: &String| Some((path.clone(), text_attribute(path).filter(|it| it != "0")?));
        old.extend(paths.iter().find_map(in_force));
        try_set(&paths[0], &bytes.to_string());
    }
    process::fork(nix::unistd::sync).tolerate("start a sync");
    old
}
