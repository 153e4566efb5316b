//! The process that keeps `rd.shutdown.deadline` until PID 1 is the engine or the stage.
//!
//! When the services' time is up, it has the init execute the engine. If the init cannot, or there
//! is no time for services at all, it becomes the engine itself, beside the init and with no pivot.

use crate::action::Action;
use crate::budget::{self, Deadline};
use crate::fs::paths::{DEADLINE_LOCK, EMERGENCY_FIFO, RUNTIME_DIRECTORY};
use crate::fs::sysfs::{text_attribute, try_set};
use crate::fs::{cgroup, remove_if_present, try_lock};
use crate::init::{self, Init};
use crate::pid1::invocation::Invocation;
use crate::pid1::{logger, prepare};
use crate::report;
use crate::sys::clock::wait_until;
use crate::sys::isolate;
use crate::sys::process::{self, OOM_SCORE_ADJ};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::stat::Mode;
use nix::unistd::{getppid, mkfifo, setsid};
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::time::Duration;

/// With at most this much unwritten, the last sync is short even on a slow disk.
const MAX_DIRTY_BYTES: u64 = 32 << 20;

/// `pivotdown deadline`. Without an `action` it asks the init, and returns if no shutdown is under way.
pub fn watch_deadline(length: Duration, action: Option<Action>) -> Result<()> {
    let deadline = Deadline::from_now(length);
    prepare_process()?;
    let (init, is_ours_to_record) = (|| init::running().ok(), action.is_none());
    let Some(action) = action.or_else(|| init()?.shutdown_under_way()) else { return Ok(()) };
    // A caller that names the action has recorded the deadline, and may since have withdrawn it.
    if is_ours_to_record {
        deadline.record()?;
    }
    if Deadline::current().is_some_and(Deadline::is_emergency) {
        return take_charge().map(|()| shut_down_beside_init(action));
    }
    let old_limits = start_writing_out();
    // A busy systemd takes seconds to start our unit's `ExecStop=`.
    let requested = is_ours_to_record.then(|| report::requested_at(budget::limit(length, 6)));
    if let Some(requested) = requested.flatten() {
        Deadline::counted_from(requested, length).record().tolerate("record the request's time");
    }
    let is_over = || is_pid_1_ours() || Deadline::current().is_none();
    let is_due = || Deadline::current().is_some_and(|it| it.left_for_services().is_zero());
    wait_until(Duration::MAX, || is_over() || is_due());
    let Some(deadline) = Deadline::current() else {
        old_limits.iter().for_each(|(path, value)| try_set(path, value));
        return Ok(());
    };
    if is_pid_1_ours() {
        return Ok(());
    }
    take_charge()?;
    // A second request has shortened it.
    if deadline.is_emergency() {
        shut_down_beside_init(action);
    }
    log::warn!(
        "{} s of the deadline are left: no longer waiting for services",
        deadline.left().as_secs()
    );
    Deadline::record(deadline.with_services_killed()).tolerate("record the end of the services");
    report::record_services(budget::limit(Duration::MAX, 5), true).tolerate("read the journal");
    if init().is_some_and(|init| has_started_engine(init, action)) {
        return Ok(());
    }
    shut_down_beside_init(action)
}

/// `pivotdown deadline --listen`: stays in RAM, for a caller that cannot shut the machine down itself.
/// A program of a udev rule may not call mount(2) or reboot(2).
pub fn listen_for_emergency() -> Result<()> {
    init::deadline::ensure_possible()?;
    lock_in_memory();
    fs::create_dir_all(RUNTIME_DIRECTORY).and_then(|()| remove_if_present(EMERGENCY_FIFO))?;
    mkfifo(EMERGENCY_FIFO, Mode::S_IRUSR | Mode::S_IWUSR)
        .with_context(|| format!("cannot make {EMERGENCY_FIFO}"))?;
    // With a writer of our own, a read never meets the end of the file.
    let fifo = File::options().read(true).write(true).open(EMERGENCY_FIFO)?;
    for line in BufReader::new(fifo).split(b'\n') {
        if let (Some(action), Some(_)) = (Action::from_verb(&line?), Deadline::current()) {
            prepare_process().and_then(|()| take_charge())?;
            shut_down_beside_init(action);
        }
    }
    Ok(())
}

/// Fails if an engine runs already, or another of these processes is about to start one. Two
/// engines would kill each other.
fn take_charge() -> Result<()> {
    let lock = try_lock(DEADLINE_LOCK.as_ref())?;
    // It is held to the end, also by the child that becomes the engine.
    ensure!(lock.map(std::mem::forget).is_some() && !is_pid_1_ours(), "the engine is under way");
    Ok(())
}

fn prepare_process() -> Result<()> {
    init::deadline::ensure_possible()?;
    cgroup::leave();
    prepare::signals();
    lock_in_memory();
    // The engine must see the init's mounts, not those of a service's own namespace.
    let namespace = File::open("/proc/1/ns/mnt");
    namespace.map(|it| setns(it, CloneFlags::CLONE_NEWNS)).tolerate("enter the init's mounts");
    logger::start(false);
    logger::use_kernel_log();
    logger::set_debug(false);
    Ok(())
}

fn lock_in_memory() {
    try_set("/proc/self/oom_score_adj", OOM_SCORE_ADJ);
    mlockall(MlockAllFlags::MCL_CURRENT).tolerate("lock our memory");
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

/// The engine and the stage take this name: `prepare::for_teardown`.
fn is_pid_1_ours() -> bool {
    text_attribute("/proc/1/comm").is_some_and(|name| name == "pivotdown")
}

fn has_started_engine(init: &dyn Init, action: Action) -> bool {
    // Once systemd has executed systemd-shutdown, its bus is gone.
    if text_attribute("/proc/1/comm").is_some_and(|name| name == "systemd-shutdow") {
        return false;
    }
    let patience = || budget::limit(Duration::from_secs(20), 2);
    let asked = isolate::try_call(patience(), &|| {}, || init.skip_to_engine(action));
    asked.tolerate("have the init execute the engine").is_some()
        && wait_until(patience(), is_pid_1_ours)
}

fn shut_down_beside_init(action: Action) -> ! {
    // The engine spares its ancestors, and our caller may hold files open. So an orphan runs it.
    let orphan = process::fork(|| {
        setsid().tolerate("start a session");
        wait_until(Duration::from_millis(100), || getppid().as_raw() == 1);
        run_engine(action)
    });
    if orphan.is_ok() { process::exit(0) } else { run_engine(action) }
}

fn run_engine(action: Action) -> ! {
    // systemd would restart each service that is killed. No signal stops PID 1, but its cgroup does.
    for hierarchy in ["", "unified/"] {
        try_set(format!("/sys/fs/cgroup/{hierarchy}init.scope/cgroup.freeze"), "1");
    }
    crate::pid1::shut_down(&Invocation::emergency(action))
}
