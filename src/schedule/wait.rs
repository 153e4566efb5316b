//! The waiting process, from recording a shutdown to asking the init for it.

use super::background::{self, Parent};
use super::countdown::{Environment, count_down, warnings};
use super::nologin::{self, Nologin};
use super::pending::{CANCEL, OwnRecord, Pending, PendingDirectory};
use super::wall::Wall;
use super::{Clock, ScheduledShutdown, how_soon, with_message};
use crate::budget::{self, MAX_EMERGENCY};
use crate::init::{self, Client};
use crate::options::Dialect;
use crate::sys::clock::Sleeper;
use crate::tolerate::Tolerate;
use crate::{install, report};
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTOU};
use nix::sys::timerfd::ClockId;
use nix::unistd::geteuid;
use std::time::Duration;
use std::{io, sync::mpsc, thread};

const CANCELLING: [Signal; 4] = [SIGINT, SIGQUIT, SIGTERM, CANCEL];
/// A terminal that closes, or that stops its background jobs when they write, must not matter.
const IGNORED: [Signal; 2] = [SIGHUP, SIGTTOU];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flags {
    pub only_warn: bool,
    pub no_wall: bool,
    pub verbose: bool,
    /// `--deadline`
    pub deadline: Option<Duration>,
}

/// Returns once the init has accepted the request. A cancelled shutdown is an error.
///
/// In the linux dialect it returns as soon as a process in the background is waiting instead.
pub fn wait_and_request(
    shutdown: &ScheduledShutdown,
    flags: Flags,
    dialect: Dialect,
) -> Result<()> {
    if flags.deadline.is_some() && !flags.only_warn {
        init::deadline::ensure_possible()?;
        // Nothing is read from a disk, and nobody is warned: the root may be gone already.
        if flags.deadline <= Some(MAX_EMERGENCY) && shutdown.seconds_left() == 0 {
            return request(shutdown, flags, || connect_to_init(flags)?.request(shutdown.kind));
        }
    }
    // `-k` leaves no record, so in the background `--cancel` could not end it.
    if dialect == Dialect::Linux && !flags.only_warn && shutdown.seconds_left() > 0 {
        background::run(|parent| wait_here(shutdown, flags, dialect, parent))
    } else {
        wait_here(shutdown, flags, dialect, &mut Parent::none())
    }
}

fn wait_here(
    shutdown: &ScheduledShutdown,
    flags: Flags,
    dialect: Dialect,
    parent: &mut Parent,
) -> Result<()> {
    let is_background = parent.is_waiting();
    let client = (!flags.only_warn).then(|| connect_to_init(flags)).transpose()?;
    let sleeper = Sleeper::new(&[&CANCELLING[..], &IGNORED].concat())?;
    if is_background {
        prepare_to_outlive_caller();
    }
    let mut wall = Wall::default();
    let own_record =
        if flags.only_warn { None } else { record(shutdown, flags, dialect, &mut wall)? };
    let mut wait = Wait { shutdown, flags, sleeper, wall, nologin: None, parent };
    if let Some(remark) = client.as_ref().and_then(|client| client.warning(shutdown.kind)) {
        say(format!("warning: {remark}"));
    }
    if is_background {
        say(match own_record {
            Some(_) => format!("{shutdown}; cancel with `pivotdown shutdown --cancel`"),
            None => format!("{shutdown}; cancel with `kill {}`", std::process::id()),
        });
    } else if shutdown.seconds_left() > 0 {
        background::leave_login_session();
        say(match flags.only_warn {
            true => format!("only warning of a {shutdown}; Ctrl-C ends that"),
            false => format!("{shutdown}; cancel with Ctrl-C or `pivotdown shutdown --cancel`"),
        });
    }

    let waited = count_down(shutdown.deadline, &mut wait);
    let is_still_ours = own_record.as_ref().is_none_or(OwnRecord::remove);
    if waited.is_err() && is_still_ours {
        wait.announce_cancellation("");
    }
    waited?;
    ensure!(is_still_ours, "the {} is cancelled", shutdown.kind);
    wait.wall.wait_briefly();
    wait.report_wall();
    let Some(client) = client else { return Ok(()) };
    if flags.verbose {
        say(format!("asking {} to {}", client.init, shutdown.kind.as_verb()));
    }
    request(shutdown, flags, || client.request(shutdown.kind)).inspect_err(|error| {
        // In the background, the wall is the only place left to say why.
        wait.announce_cancellation(&if is_background {
            format!("{error:#}")
        } else {
            String::new()
        })
    })
}

/// Records who asks, starts the deadline if there is one, and asks the init unless that is too short.
fn request(
    shutdown: &ScheduledShutdown,
    flags: Flags,
    ask_init: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let is_first = init::deadline::ensure_possible().is_ok() && record_if_first();
    let length = flags.deadline.or_else(init::deadline::configured);
    let requested = match length.map(|it| init::deadline::start(it, shutdown.kind.action())) {
        Some(Ok(true)) => Ok(()),
        Some(Err(error)) if flags.deadline.is_some() => Err(error),
        Some(Err(error)) => {
            say(format!("warning: {error:#}"));
            ask_init()
        }
        Some(Ok(false)) | None => ask_init(),
    };
    // A second request may be refused because the first is under way, and that keeps its deadline.
    if requested.is_err() && is_first {
        report::withdraw_request();
        budget::record::withdraw();
    }
    requested
}

/// Returns whether no other request is under way.
fn record_if_first() -> bool {
    let _lock = budget::record::lock_requests();
    let is_first = report::recorded_request().is_none() && budget::record::current().is_none();
    if is_first {
        report::record_request();
    }
    is_first
}

/// The caller will have its status 0 long before the init is asked, so it is told what may go wrong.
fn prepare_to_outlive_caller() {
    if let Some(service) = background::leave_cgroup() {
        say(format!("warning: cannot leave the cgroup of {service}, whose end may cancel this"));
    }
    if !geteuid().is_root() {
        say("warning: you are not root, so the init may refuse when the time comes".into());
    }
}

fn connect_to_init(flags: Flags) -> Result<Client> {
    let init = init::running()?;
    Client::new(init, install::has_engine(init), flags.no_wall)
}

/// A full or read-only /run must not stop a shutdown, so one may go unrecorded.
fn record(
    shutdown: &ScheduledShutdown,
    flags: Flags,
    dialect: Dialect,
    wall: &mut Wall,
) -> Result<Option<OwnRecord>> {
    let directory = PendingDirectory::lock();
    let pending: Vec<_> = Pending::alive().collect();
    if let Some(first) = pending.iter().find(|first| !replaces(shutdown, first, dialect)) {
        bail!("a {first} is pending: cancel it first with `pivotdown shutdown --cancel`");
    }
    let left = shutdown.seconds_left();
    let warns_at_once = warnings(left).next() == Some(left);
    for first in pending {
        say(format!("this replaces the {first}"));
        first.cancel().tolerate("cancel the pending shutdown");
        if !flags.no_wall && !warns_at_once {
            wall.send(&first.shutdown.cancellation(""));
        }
    }
    nologin::remove().tolerate("remove a stale nologin file");
    let own_record = directory.and_then(|directory| directory.record(shutdown));
    let warn = |error: &anyhow::Error| {
        say(format!("warning: --show and --cancel will not find this shutdown: {error:#}"));
    };
    Ok(own_record.inspect_err(warn).ok())
}

fn replaces(shutdown: &ScheduledShutdown, first: &Pending, dialect: Dialect) -> bool {
    match dialect {
        Dialect::Linux => first.may_cancel(),
        // Anyone may wait for a shutdown, and must not thereby keep root from one. Nor may a reboot
        // that is planned for the night refuse a UPS whose battery is running out.
        Dialect::Bsd => {
            geteuid().is_root()
                && (!first.owner.is_root() || shutdown.deadline.is_before(first.shutdown.deadline))
        }
    }
}

/// Logs a line, but does not wait long for a terminal that has been stopped with Ctrl-S.
fn say(text: String) {
    let (printing, ended) = mpsc::channel::<()>();
    let printer = thread::Builder::new().spawn(move || {
        log::info!("{text}");
        drop(printing);
    });
    if printer.is_ok() {
        // It ends by a timeout, or by the thread dropping its sender.
        let _ = ended.recv_timeout(Duration::from_millis(250));
    }
}

struct Wait<'a> {
    shutdown: &'a ScheduledShutdown,
    flags: Flags,
    sleeper: Sleeper,
    wall: Wall,
    /// There while logins are to be refused, even if that failed.
    nologin: Option<io::Result<Nologin>>,
    parent: &'a mut Parent,
}

impl Wait<'_> {
    /// Tells those who were warned that the machine stays up.
    fn announce_cancellation(&mut self, reason: &str) {
        self.nologin = None;
        // The end of a `-k` must not look like the cancellation of a real shutdown.
        let would_mislead = self.flags.only_warn && Pending::alive().next().is_some();
        if !self.flags.no_wall && !would_mislead {
            self.wall.send(&self.shutdown.cancellation(reason));
            self.wall.wait_briefly();
        }
    }

    fn report_wall(&mut self) {
        if let Some(fault) = self.wall.take_fault() {
            say(format!("warning: {fault}"));
        }
    }
}

impl Environment for Wait<'_> {
    fn now(&self, clock: Clock) -> Duration {
        clock.read()
    }

    fn sleep_until(&mut self, clock: Clock, time: Duration) -> Result<()> {
        self.report_wall();
        // Only now, so that the caller finds logins refused, and has seen every warning.
        self.parent.release();
        let clock = match clock {
            Clock::Calendar => ClockId::CLOCK_REALTIME,
            Clock::Boot => ClockId::CLOCK_BOOTTIME,
        };
        let mut signal = self.sleeper.sleep_until(clock, time).context("cannot wait")?;
        while let Some(received) = signal {
            ensure!(IGNORED.contains(&received), "the {} is cancelled", self.shutdown.kind);
            signal = self.sleeper.signal()?;
        }
        Ok(())
    }

    fn warn(&mut self, seconds_left: u64) {
        if !self.flags.no_wall {
            self.wall.send(&self.shutdown.warning(seconds_left));
        }
        if self.flags.verbose {
            say(format!("{} {}", self.shutdown.kind, how_soon(seconds_left)));
        }
    }

    fn refuse_logins(&mut self, is_refused: bool) {
        if !is_refused || self.flags.only_warn {
            self.nologin = None;
        } else if self.nologin.is_none() {
            let ScheduledShutdown { kind, deadline, message } = self.shutdown;
            let text =
                format!("The system will {} at {}.", kind.as_verb(), deadline.local_time_before(0));
            let nologin = self.nologin.insert(Nologin::create(&with_message(text, message)));
            if let (Err(error), 1..) = (nologin, self.shutdown.seconds_left()) {
                say(format!("warning: cannot refuse logins: {error}"));
            }
        }
    }
}
