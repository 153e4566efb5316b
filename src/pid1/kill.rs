//! The engine's final SIGTERM and SIGKILL for all remaining processes.

use crate::fs::cgroup;
use crate::gate::{Facts, Gate, Permit, Wait};
use crate::storage::Snapshot;
use crate::storage::probe::processes::{self, Status};
use crate::sys::process;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::collections::HashSet;
use std::time::{Duration, Instant};

const EVERYONE: Pid = Pid::from_raw(-1);
/// What outlasts SIGKILL by this much is stuck on storage, and is left to the teardown.
const SIGKILL_TIMEOUT: Duration = Duration::from_secs(1);
const FIRST_NOTICE: Duration = Duration::from_secs(2);
const MAX_NAMES: usize = 8;
const MANY_PROCESSES: usize = 500;

/// Leaves those that are spared, and those that serve `storage`: the teardown kills them in turn.
/// Returns whether there was any process to kill.
pub fn kill_all(
    storage: &Snapshot,
    synced: Permit,
    gate: Gate,
    time_to_die: Duration,
    heartbeat: &dyn Fn(),
) -> bool {
    let mut left_alone: HashSet<i32> = processes::ancestors().into_iter().collect();
    let mut targets = || {
        let mut statuses = processes::list();
        statuses.retain(|status| !left_alone.contains(&status.pid));
        let inspected = processes::inspect(&statuses, storage, false, heartbeat);
        left_alone
            .extend(inspected.iter().filter(|it| it.spared || it.role.is_some()).map(|it| it.pid));
        statuses.retain(|status| !left_alone.contains(&status.pid));
        statuses
    };
    let (started, mut signalled) = (Instant::now(), HashSet::new());
    let ask = || {
        let mut gate = gate;
        gate.time_left = gate.time_left.map(|left| left.saturating_sub(started.elapsed()));
        gate.ask(Facts::of(Wait::Process, started.elapsed())).ok()
    };
    // This also wakes a storage daemon that was stopped.
    send(EVERYONE, Signal::SIGCONT);
    // A process may start helpers in order to exit cleanly. They get their SIGTERM only in the next
    // pass, once that process is gone.
    let may_kill = loop {
        let mut waiting = targets();
        if waiting.is_empty() {
            return !signalled.is_empty();
        }
        // Each process that wakes competes with us. Thousands would starve the heartbeat.
        if waiting.len() > MANY_PROCESSES {
            process::take_highest_priority().tolerate("raise our priority");
        }
        for target in waiting.iter().filter(|target| signalled.insert(target.pid)) {
            heartbeat();
            signal(target, Signal::SIGTERM, synced);
            // An interactive shell ignores SIGTERM.
            if target.has_terminal {
                signal(target, Signal::SIGHUP, synced);
            }
        }
        send(EVERYONE, Signal::SIGCONT);
        // A paused container cannot act on SIGTERM. It is not thawed, since it may have been
        // checkpointed and be running elsewhere. One of the others could still thaw it.
        if waiting.iter().all(is_paused) {
            break synced;
        }
        wait(
            &mut waiting,
            |it| is_gone(it) || is_paused(it),
            started,
            || ask().is_some(),
            heartbeat,
        );
        if let Some(permit) = ask() {
            break permit;
        }
    };
    // While all are stopped, none can fork out of the list.
    send(EVERYONE, Signal::SIGSTOP);
    // Beside an init that has stopped our supervisor too, which keeps the deadline.
    send(nix::unistd::getppid(), Signal::SIGCONT);
    let remaining = targets();
    remaining.iter().for_each(|target| signal(target, Signal::SIGKILL, may_kill));
    send(EVERYONE, Signal::SIGCONT);
    if !remaining.is_empty() {
        log::warn!("killed {}: {may_kill}", names(&remaining));
    }
    await_deaths(remaining, SIGKILL_TIMEOUT.min(time_to_die), heartbeat);
    true
}

/// SIGKILL at once, and a short wait for them to let go of their memory.
pub fn kill_now(targets: Vec<Status>, permit: Permit, time: Duration, heartbeat: &dyn Fn()) {
    targets.iter().for_each(|target| signal(target, Signal::SIGKILL, permit));
    await_deaths(targets, (SIGKILL_TIMEOUT * 5).min(time), heartbeat);
}

fn await_deaths(mut killed: Vec<Status>, limit: Duration, heartbeat: &dyn Fn()) {
    let started = Instant::now();
    wait(&mut killed, is_gone, started, || started.elapsed() >= limit, heartbeat);
}

fn signal(target: &Status, signal: Signal, _: Permit) {
    send(Pid::from_raw(target.pid), signal);
}

fn send(pid: Pid, signal: Signal) {
    let sent = kill(pid, signal);
    // ESRCH only says that the process has gone already.
    if sent != Err(Errno::ESRCH) {
        sent.tolerate(format_args!("send {signal} to {pid}"));
    }
}

fn is_gone(status: &Status) -> bool {
    kill(Pid::from_raw(status.pid), None).is_err() || Status::read(status.pid).is_none()
}

fn is_paused(status: &Status) -> bool {
    cgroup::of(status.pid).is_some_and(|directory| cgroup::is_frozen(&directory))
}

fn wait(
    waiting: &mut Vec<Status>,
    is_done: fn(&Status) -> bool,
    started: Instant,
    is_over: impl Fn() -> bool,
    heartbeat: &dyn Fn(),
) {
    let mut next_notice = FIRST_NOTICE;
    loop {
        let waited = started.elapsed();
        let is_notice_due = waited >= next_notice;
        if is_notice_due {
            waiting.retain(|status| !is_done(status));
        }
        while waiting.last().is_some_and(is_done) {
            waiting.pop();
            heartbeat();
        }
        if waiting.is_empty() || is_over() {
            return;
        }
        if is_notice_due {
            log::info!("waiting for {}", names(waiting));
            next_notice = waited * 3;
        }
        heartbeat();
        std::thread::sleep((waited / 8).clamp(Duration::from_millis(1), Duration::from_millis(20)));
    }
}

fn names(statuses: &[Status]) -> String {
    let name = |status: &Status| format!("process {} ({})", status.pid, status.name);
    let mut names: Vec<String> = statuses.iter().take(MAX_NAMES).map(name).collect();
    if statuses.len() > MAX_NAMES {
        names.push(format!("{} more", statuses.len() - MAX_NAMES));
    }
    names.join(", ")
}
