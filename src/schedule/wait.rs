//! The waiting process, from recording a shutdown to asking the init for it.

use super::countdown::{Surroundings, count_down};
use super::nologin::{self, Nologin};
use super::pending::{CANCEL, Claim, Desk, Pending};
use super::wall::Wall;
use super::{Clock, Order, how_soon, with_message};
use crate::inits::{self, Line};
use crate::install;
use crate::sys::clock::Sleeper;
use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal::{self, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTOU};
use nix::sys::timerfd::ClockId;
use nix::unistd::geteuid;
use std::time::Duration;
use std::{fs, io, process, sync::mpsc, thread};

const CANCELLING: [Signal; 4] = [SIGINT, SIGQUIT, SIGTERM, CANCEL];
/// A terminal that closes, or that stops its background jobs when they write, must not matter.
const IGNORED: [Signal; 2] = [SIGHUP, SIGTTOU];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Manner {
    pub only_warn: bool,
    pub no_wall: bool,
    pub verbose: bool,
}

/// Returns once the init has taken the order. A cancelled shutdown is an error.
pub fn carry_out(order: &Order, manner: Manner) -> Result<()> {
    let line = (!manner.only_warn).then(|| line_to_init(manner)).transpose()?;
    let sleeper = Sleeper::new(&[&CANCELLING[..], &IGNORED].concat())?;
    let claim = if manner.only_warn { None } else { claim(order)? };
    let mut wait = Wait { order, manner, sleeper, wall: Wall::default(), nologin: None };
    if let Some(remark) = line.as_ref().and_then(|line| line.limit(order.change)) {
        say(format!("warning: {remark}"));
    }
    if order.seconds_left() > 0 {
        outlast_session();
        say(match manner.only_warn {
            true => format!("only warning of a {order}; Ctrl-C ends that"),
            false => format!("{order}; cancel with Ctrl-C or `shutdown --cancel`"),
        });
    }

    let waited = count_down(order.deadline, &mut wait);
    let is_still_ours = claim.as_ref().is_none_or(Claim::settle);
    if waited.is_err() && is_still_ours {
        wait.call_off();
    }
    waited?;
    ensure!(is_still_ours, "the {} is cancelled", order.change);
    wait.wall.linger();
    wait.report_wall();
    let Some(line) = line else { return Ok(()) };
    if manner.verbose {
        say(format!("asking {} to {}", line.init(), order.change.as_verb()));
    }
    line.ask(order.change).inspect_err(|_| wait.call_off())
}

fn line_to_init(manner: Manner) -> Result<Line> {
    let init = inits::running()?;
    Line::open(init, install::has_engine(init), manner.no_wall)
}

/// A full or read-only /run must not stop a shutdown, so one may go unrecorded.
fn claim(order: &Order) -> Result<Option<Claim>> {
    let desk = Desk::take();
    for first in Pending::living() {
        // Anyone may wait for a shutdown, and must not thereby keep root from one.
        if !geteuid().is_root() || first.owner.is_root() {
            bail!("a {first} is pending: cancel it first with `shutdown --cancel`");
        }
        say(format!("root's shutdown takes the place of the {first}"));
        let _ = first.cancel();
    }
    let _ = nologin::remove();
    let claim = desk.and_then(|desk| desk.record(order));
    let warn = |error: &anyhow::Error| {
        say(format!("warning: --show and --cancel will not find this shutdown: {error:#}"));
    };
    Ok(claim.inspect_err(warn).ok())
}

/// logind may end every process of a session when its user logs out. Only root can leave one.
fn outlast_session() {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    if groups.lines().any(|line| line.starts_with("0::/user.slice/") && line.contains("/session-"))
    {
        let members = fs::File::options().write(true).open("/sys/fs/cgroup/cgroup.procs");
        let id = process::id().to_string();
        let _ = members.and_then(|mut members| io::Write::write_all(&mut members, id.as_bytes()));
    }
}

/// Logs a line, but does not wait long for a terminal that has been stopped with Ctrl-S.
fn say(text: String) {
    let (printing, ended) = mpsc::channel::<()>();
    let _ = thread::Builder::new().spawn(move || {
        log::info!("{text}");
        drop(printing);
    });
    let _ = ended.recv_timeout(Duration::from_millis(250));
}

struct Wait<'a> {
    order: &'a Order,
    manner: Manner,
    sleeper: Sleeper,
    wall: Wall,
    /// There while logins are to be refused, even if that failed.
    nologin: Option<io::Result<Nologin>>,
}

impl Wait<'_> {
    /// Tells those who were warned that the machine stays up.
    fn call_off(&mut self) {
        self.nologin = None;
        // A rehearsal that ends must not seem to call off a real shutdown.
        let would_mislead = self.manner.only_warn && Pending::living().next().is_some();
        if !self.manner.no_wall && !would_mislead {
            self.wall.send(&self.order.cancellation(""));
            self.wall.linger();
        }
    }

    fn report_wall(&mut self) {
        if let Some(fault) = self.wall.take_fault() {
            say(format!("warning: {fault}"));
        }
    }
}

impl Surroundings for Wait<'_> {
    fn now(&self, clock: Clock) -> Duration {
        clock.read()
    }

    fn sleep_until(&mut self, clock: Clock, time: Duration) -> Result<()> {
        self.report_wall();
        let clock = match clock {
            Clock::Calendar => ClockId::CLOCK_REALTIME,
            Clock::Boot => ClockId::CLOCK_BOOTTIME,
        };
        let mut signal = self.sleeper.sleep_until(clock, time).context("cannot wait")?;
        while let Some(received) = signal {
            ensure!(IGNORED.contains(&received), "the {} is cancelled", self.order.change);
            signal = self.sleeper.signal()?;
        }
        Ok(())
    }

    fn warn(&mut self, seconds_left: u64) {
        if !self.manner.no_wall {
            self.wall.send(&self.order.warning(seconds_left));
        }
        if self.manner.verbose {
            say(format!("{} {}", self.order.change, how_soon(seconds_left)));
        }
    }

    fn refuse_logins(&mut self, is_refused: bool) {
        if !is_refused || self.manner.only_warn {
            self.nologin = None;
        } else if self.nologin.is_none() {
            let Order { change, deadline, message } = self.order;
            let text = format!(
                "The system will {} at {}.",
                change.as_verb(),
                deadline.local_time_before(0)
            );
            let nologin = self.nologin.insert(Nologin::create(&with_message(text, message)));
            if let Err(error) = nologin
                && self.order.seconds_left() > 0
            {
                say(format!("warning: cannot refuse logins: {error}"));
            }
        }
    }
}
