//! Becoming the engine beside the init, and the listener, which does that for a caller that cannot.

use crate::action::Action;
use crate::budget::{Budget, record};
use crate::fs::paths::{DEADLINE_LOCK, EMERGENCY_FIFO, OWN_EXECUTABLE};
use crate::fs::sysfs::{text_attribute, try_set};
use crate::fs::{cgroup, file_id, remove_if_present, run_file};
use crate::init;
use crate::pid1;
use crate::sys::clock::{since_boot, wait_until};
use crate::sys::process::{self, OOM_SCORE_ADJ};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::stat::Mode;
use nix::unistd::{getppid, mkfifo, setsid};
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::time::Duration;

/// `pivotdown deadline --listen`: stays in RAM. A program of a udev rule may not call mount(2) or
/// reboot(2), and sends `VERB MILLISECONDS` instead.
pub fn listen() -> Result<()> {
    ensure_able()?;
    lock_in_memory();
    let make = || {
        remove_if_present(EMERGENCY_FIFO)?;
        Ok(mkfifo(EMERGENCY_FIFO, Mode::S_IRUSR | Mode::S_IWUSR)?)
    };
    run_file::with_room(0, make).with_context(|| format!("cannot make {EMERGENCY_FIFO}"))?;
    // With a writer of our own, a read never meets the end of the file.
    let fifo = File::options().read(true).write(true).open(EMERGENCY_FIFO)?;
    for line in BufReader::new(fifo).split(b'\n') {
        if let Some((action, length)) = parse_request(&line?) {
            let budget = Budget::new(since_boot(), length);
            prepare_process().and_then(|()| take_charge())?;
            shut_down_beside_init(action, record::current().unwrap_or(budget).or_earlier(budget));
        }
    }
    Ok(())
}

fn parse_request(line: &[u8]) -> Option<(Action, Duration)> {
    let (verb, milliseconds) = std::str::from_utf8(line).ok()?.split_once(' ')?;
    let length = Duration::from_millis(milliseconds.parse::<u32>().ok()?.into());
    Some((Action::from_verb(verb.as_bytes())?, length))
}

/// Nothing may be killed by a process that could not then end the shutdown.
fn ensure_able() -> Result<()> {
    init::deadline::ensure_possible()?;
    ensure!(init::deadline::may_reboot(), "this process may not call reboot(2)");
    Ok(())
}

pub fn prepare_process() -> Result<()> {
    ensure_able()?;
    cgroup::leave();
    lock_in_memory();
    // The engine must see the init's mounts, not those of a service's own namespace.
    let namespace = File::open("/proc/1/ns/mnt");
    namespace.map(|it| setns(it, CloneFlags::CLONE_NEWNS)).tolerate("enter the init's mounts");
    pid1::prepare_beside_init();
    Ok(())
}

fn lock_in_memory() {
    try_set("/proc/self/oom_score_adj", OOM_SCORE_ADJ);
    mlockall(MlockAllFlags::MCL_CURRENT).tolerate("lock our memory");
}

/// Fails if an engine runs already, or another of these processes is about to start one. Two
/// engines would kill each other.
pub fn take_charge() -> Result<()> {
    // The lock is held to the end, also by the child that becomes the engine. With a /run in which
    // none can be made, no other process has one either.
    let lock = run_file::try_lock(DEADLINE_LOCK).tolerate("lock the deadline");
    let is_taken = matches!(lock, Some(None));
    std::mem::forget(lock);
    ensure!(!is_taken && !is_pid_1_ours(), "the engine is under way");
    Ok(())
}

/// The engine and the stage take this name: `prepare::for_teardown`.
pub fn is_pid_1_ours() -> bool {
    text_attribute("/proc/1/comm").is_some_and(|name| name == "pivotdown")
        || file_id("/proc/1/exe").is_some_and(|it| Some(it) == file_id(OWN_EXECUTABLE))
        || std::fs::read_link("/proc/1/exe").is_ok_and(|it| it.as_os_str() == pid1::IN_MEMORY)
}

pub fn shut_down_beside_init(action: Action, budget: Budget) -> ! {
    // The engine spares its ancestors, and our caller may hold files open. So an orphan runs it.
    let orphan = process::fork(|| {
        setsid().tolerate("start a session");
        wait_until(Duration::from_millis(100), || getppid().as_raw() == 1);
        run_engine(action, budget)
    });
    if orphan.is_ok() { process::exit(0) } else { run_engine(action, budget) }
}

fn run_engine(action: Action, budget: Budget) -> ! {
    // systemd would restart each service that is killed. No signal stops PID 1, but its cgroup does.
    let freeze = |state| {
        for hierarchy in ["", "unified/"] {
            try_set(format!("/sys/fs/cgroup/{hierarchy}init.scope/cgroup.freeze"), state);
        }
    };
    freeze("1");
    if is_pid_1_ours() {
        freeze("0");
        process::exit(0);
    }
    pid1::shut_down_beside_init(action, budget)
}
