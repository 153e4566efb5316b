//! The engine's end of all remaining processes.

use crate::storage::Snapshot;
use crate::storage::probe::processes::{self, Status};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, getppid};
use std::collections::HashSet;
use std::time::{Duration, Instant};

const EVERYONE: Pid = Pid::from_raw(-1);
/// What outlasts SIGKILL by this much is stuck on storage, and the teardown sees to it.
const AFTER_KILL: Duration = Duration::from_secs(1);
const FIRST_NOTICE: Duration = Duration::from_secs(2);
const MOST_NAMES: usize = 8;

/// Those that we descend from, PID 1 aside.
pub fn ancestors() -> Vec<i32> {
    let parents =
        std::iter::successors(Some(getppid().as_raw()), |&pid| Some(Status::read(pid)?.parent));
    parents.take_while(|&pid| pid > 1).collect()
}

/// Leaves those that are spared, and those that serve `storage`: the teardown ends them in turn.
pub fn end_all(storage: &Snapshot, grace: Duration, pulse: &dyn Fn()) {
    let mut left_alone: HashSet<i32> = ancestors().into_iter().collect();
    let mut victims = || {
        let mut statuses = processes::list();
        statuses.retain(|status| !left_alone.contains(&status.pid));
        let inspected = processes::inspect(&statuses, storage, false, pulse);
        left_alone
            .extend(inspected.iter().filter(|it| it.spared || it.duty.is_some()).map(|it| it.pid));
        statuses.retain(|status| !left_alone.contains(&status.pid));
        statuses
    };
    let started = Instant::now();
    // What a process starts in order to end cleanly is not signalled until that process is gone.
    loop {
        let mut waiting = victims();
        if waiting.is_empty() {
            return;
        }
        for victim in &waiting {
            signal(victim, Signal::SIGTERM);
            // An interactive shell ignores SIGTERM.
            if victim.has_terminal {
                signal(victim, Signal::SIGHUP);
            }
        }
        let _ = kill(EVERYONE, Signal::SIGCONT);
        wait(&mut waiting, started, grace, pulse);
        if started.elapsed() >= grace {
            break;
        }
    }
    // While all are stopped, none can fork out of the list.
    let _ = kill(EVERYONE, Signal::SIGSTOP);
    let mut stubborn = victims();
    stubborn.iter().for_each(|victim| signal(victim, Signal::SIGKILL));
    let _ = kill(EVERYONE, Signal::SIGCONT);
    if !stubborn.is_empty() {
        log::warn!("killed {}", names(&stubborn));
    }
    wait(&mut stubborn, Instant::now(), AFTER_KILL, pulse);
}

fn signal(victim: &Status, signal: Signal) {
    let _ = kill(Pid::from_raw(victim.pid), signal);
}

fn wait(waiting: &mut Vec<Status>, started: Instant, limit: Duration, pulse: &dyn Fn()) {
    let is_gone =
        |it: &Status| kill(Pid::from_raw(it.pid), None).is_err() || Status::read(it.pid).is_none();
    let mut next_notice = FIRST_NOTICE;
    loop {
        while waiting.pop_if(|last| is_gone(last)).is_some() {}
        let waited = started.elapsed();
        if waiting.is_empty() || waited >= limit {
            return;
        }
        if waited >= next_notice {
            waiting.retain(|status| !is_gone(status));
            log::info!("waiting for {}", names(waiting));
            next_notice = waited * 3;
        }
        pulse();
        std::thread::sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(20)));
    }
}

fn names(statuses: &[Status]) -> String {
    let name = |status: &Status| format!("process {} ({})", status.pid, status.name);
    let mut names: Vec<String> = statuses.iter().take(MOST_NAMES).map(name).collect();
    if statuses.len() > MOST_NAMES {
        names.push(format!("{} more", statuses.len() - MOST_NAMES));
    }
    names.join(", ")
}
