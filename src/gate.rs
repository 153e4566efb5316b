//! The gate: the one place that decides whether a step that can lose a write may be taken.
//!
//! Each such step takes a [`Permit`], and only this file can make one. It does no I/O.

use crate::options::Options;
use serde::{Deserialize, Serialize};
use std::fmt;
use std::time::Duration;

/// It can be deserialised only so that the engine can hand its permits on to the stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Permit(Reason);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reason {
    /// Nothing is unwritten, and nobody is left who could write.
    NothingUnwritten,
    /// The kernel has given the device up, and nobody is left who could bring it back.
    GivenUp,
    /// It has had at least as long as under systemd alone.
    HadItsTime,
    Limit(Limit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Limit {
    Total,
    Data,
    Umount,
    Hook,
    Kill,
    /// A module's own `timeout`, or the fixed time of a finalrd hook's setup.
    OfTheHook,
    Deadline,
}

/// What is waited for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// A silent sync, before the processes that could be serving it get SIGTERM.
    SyncBeforeSignal,
    /// A process, from its SIGTERM on.
    Process,
    /// A storage daemon that is idle after its SIGTERM.
    Daemon,
    /// A disk that the kernel holds to be alive.
    LiveDisk,
    /// A block device that holds its requests back: a network disk that the kernel is reconnecting, a
    /// mapping that queues or is suspended, or the unseen disks of a file system such as ZFS.
    BlockDevice,
    /// NFS, or another network file system.
    FileServer,
    FuseDaemon,
    /// sync(2), for a file system that nothing lists.
    SyncAll,
    /// A step that no data waits for.
    Other,
}

/// systemd's `DefaultTimeoutStopSec=`, which it passes on as the wait after SIGTERM.
pub const USUAL_GRACE: Duration = Duration::from_secs(90);
/// systemd-shutdown gives a sync that writes nothing this long, at its start and at its end.
pub const SYNC: Duration = Duration::from_secs(30);
/// By default it waits this long after SIGTERM, and again after SIGKILL, also for its own stuck sync.
const KILL: Duration = Duration::from_secs(90);
/// How long an outage with nothing at stake may take to pass, and so leave its file system clean.
const HICCUP: Duration = Duration::from_secs(2);

impl Wait {
    /// How long systemd alone allows. `None` is at least the default of `rd.shutdown.timeout.data`.
    ///
    /// The rows with a name are measured, with systemd-shutdown 257, by that test of
    /// tests/guests/floors.rs. The others are read from its shutdown.c and killall.c.
    fn floor(self, grace: Duration) -> Option<Duration> {
        match self {
            Self::SyncBeforeSignal => Some(SYNC),
            Self::Process => Some(grace),
            Self::Daemon => Some(grace.max(KILL)),
            // `a_fuse_daemon`: 90 s, the daemon's grace. Its sync comes first if that waits.
            Self::FuseDaemon => Some(SYNC + grace.max(KILL)),
            // `an_nfs_server`: 210 s until MNT_FORCE. Its last sync comes after that.
            Self::FileServer | Self::SyncAll => Some(SYNC * 2 + grace.max(KILL) * 2),
            // `a_network_disk`: 600 s for one mount, since it tries the remount four times, and
            // longer for more. Below swap, or dm up to version 256, it waits for ever. So does
            // reboot(2) for a disk that is alive.
            Self::BlockDevice | Self::LiveDisk => None,
            Self::Other => Some(Duration::ZERO),
        }
    }
}

/// What giving up would cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stake {
    /// Seen to be written out, with nobody left who could write.
    Nothing,
    /// What is unwritten has nowhere to go any more.
    GivenUp,
    /// Also whatever is not known to be one of the others.
    Unwritten,
}

#[derive(Clone, Copy, Debug)]
pub struct Facts {
    pub wait: Wait,
    pub stake: Stake,
    /// Since the outage began, or the last progress.
    pub lasted: Duration,
    /// The same storage was given up before.
    pub earlier: Option<Permit>,
}

impl Facts {
    pub fn of(wait: Wait, lasted: Duration) -> Self {
        Self { wait, stake: Stake::Unwritten, lasted, earlier: None }
    }
}

/// The limits, and how much of them is spent.
#[derive(Clone, Copy, Debug)]
pub struct Gate {
    total: Timeout,
    data: Timeout,
    umount: Timeout,
    hook: Timeout,
    kill: Option<Duration>,
    /// The init's wait after SIGTERM.
    grace: Duration,
    /// The waiting that counts against `rd.shutdown.timeout`.
    pub waited: Duration,
    /// How long systemd-shutdown has waited for storage before us.
    pub waited_by_init: Duration,
    /// What `rd.shutdown.deadline` leaves for the work in hand.
    pub time_left: Option<Duration>,
    /// The last of that is for forcing what is stuck, and for seeing it go.
    pub time_to_force: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Timeout {
    /// `None` is off.
    length: Option<Duration>,
    is_set: bool,
}

/// How long something may last, and why no longer.
type Allowance = Option<(Duration, Reason)>;

impl Timeout {
    fn as_limit(self, limit: Limit) -> Allowance {
        self.length.map(|length| (length, Reason::Limit(limit)))
    }
}

impl Gate {
    pub fn new(options: &Options, grace: Duration) -> Self {
        let timeout = |length, is_set| Timeout { length, is_set };
        Self {
            total: timeout(options.total_timeout, options.total_timeout_is_set),
            data: timeout(options.data_timeout, options.data_timeout_is_set),
            umount: timeout(options.operation_timeout, options.operation_timeout_is_set),
            hook: timeout(options.hook_timeout, options.hook_timeout_is_set),
            kill: options.kill_timeout,
            grace,
            waited: Duration::ZERO,
            waited_by_init: Duration::ZERO,
            time_left: None,
            time_to_force: Duration::ZERO,
        }
    }

    /// These limits, with what has been spent under `earlier` ones.
    pub fn with_spent(self, earlier: &Self) -> Self {
        let Self { waited, waited_by_init, time_left, time_to_force, .. } = *earlier;
        Self { waited, waited_by_init, time_left, time_to_force, ..self }
    }

    /// A permit, or at most how much longer it takes to get one: `None` if nothing ends the wait.
    pub fn ask(&self, facts: Facts) -> Result<Permit, Option<Duration>> {
        let is_live = facts.wait == Wait::LiveDisk;
        let to_force = if is_live { Duration::ZERO } else { self.time_to_force };
        // Once one of these is spent, each step still gets a moment.
        let after = |left: Duration, moment: Duration| {
            if left.is_zero() { moment } else { facts.lasted.saturating_add(left).max(moment) }
        };
        let total = self.until_overdue().filter(|_| self.total_applies_to(facts.wait));
        let allowances = [
            self.allowance(facts),
            facts.earlier.map(|permit| (self.moment(permit), permit.0)),
            total.map(|left| (after(left, self.short()), Reason::Limit(Limit::Total))),
            self.time_left.map(|left| {
                let moment = left.min(Duration::from_secs(1));
                (after(left.saturating_sub(to_force), moment), Reason::Limit(Limit::Deadline))
            }),
        ];
        let (allowed, reason) = allowances.into_iter().flatten().min().ok_or(None)?;
        match facts.stake {
            _ if facts.lasted < allowed => Err(Some(allowed - facts.lasted)),
            Stake::Nothing => Ok(Permit(Reason::NothingUnwritten)),
            Stake::GivenUp => Ok(Permit(Reason::GivenUp)),
            Stake::Unwritten => Ok(Permit(reason)),
        }
    }

    /// How long it may take while data waits for it. `None` if nothing ends the wait.
    pub fn longest(&self, wait: Wait) -> Option<Duration> {
        self.ask(Facts::of(wait, Duration::ZERO)).map_or_else(|left| left, |_| Some(Duration::ZERO))
    }

    /// For killing a hook. `own_limit` is its module's. Only the default waits while it writes.
    pub fn ask_for_hook(
        &self,
        own_limit: Option<Duration>,
        has_run: Duration,
        since_it_wrote: Duration,
    ) -> Result<Permit, Option<Duration>> {
        let own = match own_limit {
            Some(limit) => Some((limit.saturating_sub(has_run), Limit::OfTheHook)),
            None => {
                let lasted = if self.hook.is_set { has_run } else { since_it_wrote };
                self.hook.length.map(|limit| (limit.saturating_sub(lasted), Limit::Hook))
            }
        };
        let deadline = self.time_left.map(|left| (left, Limit::Deadline));
        match own.into_iter().chain(deadline).min() {
            Some((Duration::ZERO, limit)) => Ok(Permit(Reason::Limit(limit))),
            rest => Err(rest.map(|(left, _)| left)),
        }
    }

    fn allowance(&self, facts: Facts) -> Allowance {
        let floor = facts.wait.floor(self.grace);
        let as_systemd = floor.map(|floor| (floor, Reason::HadItsTime));
        let umount = self.umount.as_limit(Limit::Umount);
        let for_data = match facts.wait {
            Wait::Other => return umount,
            Wait::Process => self.kill.map(|it| (it, Reason::Limit(Limit::Kill))).or(as_systemd),
            // With both off, nothing is ever given up.
            _ if self.umount.length.is_none() && self.total.length.is_none() => None,
            Wait::LiveDisk => {
                self.for_data(None).map(|data| umount.map_or(data, |it| it.max(data)))
            }
            _ if self.umount.is_set && self.total.is_set => umount,
            _ if self.umount.is_set => umount.or_else(|| self.for_data(None)),
            Wait::SyncBeforeSignal | Wait::Daemon => as_systemd,
            _ => self.for_data(floor),
        };
        let hiccup = (facts.stake != Stake::Unwritten).then_some((HICCUP, Reason::GivenUp));
        for_data.into_iter().chain(hiccup).min()
    }

    /// `rd.shutdown.timeout.data` if the user has set it, and else the floor, up to its default.
    fn for_data(&self, floor: Option<Duration>) -> Allowance {
        let data = self.data.as_limit(Limit::Data);
        if self.data.is_set {
            return data;
        }
        let (length, reason) =
            floor.map(|it| (it, Reason::HadItsTime)).into_iter().chain(data).min()?;
        // In the stage's place, systemd-shutdown would still have its last sync to wait for.
        Some((length.saturating_sub(self.waited_by_init).max(SYNC), reason))
    }

    /// The default total shortens no wait for data or for a process, and no timeout that was raised.
    pub fn total_applies_to(&self, wait: Wait) -> bool {
        self.total.is_set
            || (wait == Wait::Other && (!self.umount.is_set || self.umount.length.is_none()))
    }

    /// How much more may be waited before only the total's reserve is left.
    pub fn until_overdue(&self) -> Option<Duration> {
        self.total.length.map(|total| total.saturating_sub(self.waited + self.reserve()))
    }

    /// The last part of `rd.shutdown.timeout`, for read-only remounts, flushes and the keys.
    fn reserve(&self) -> Duration {
        const MAX_RESERVE: Duration = Duration::from_secs(20);
        self.total.length.map_or(MAX_RESERVE, |total| MAX_RESERVE.min(total / 2))
    }

    fn short(&self) -> Duration {
        let short = (self.reserve() / 5).clamp(Duration::from_secs(1), Duration::from_secs(3));
        self.umount.length.map_or(short, |umount| umount.min(short))
    }

    /// How long a step gets on storage that was given up with `permit`, to see its requests fail.
    pub fn moment(&self, permit: Permit) -> Duration {
        if permit.may_lose() { self.short() } else { self.short().min(Duration::from_secs(1)) }
    }

    /// How long the sync after the last hook may write nothing. It waits for storage that was given
    /// up too, and that has had its time.
    pub fn last_sync(&self, has_given_up: bool) -> Duration {
        if has_given_up { self.short() } else { SYNC }
    }

    /// How long activity that does not reduce the dirty data still counts as progress.
    pub fn max_unproductive_activity(&self) -> Duration {
        self.data.length.map_or(Duration::MAX, |data| data.max(Duration::from_secs(600)))
    }
}

/// For a step that must not come while others may still write: each of those is gone, or was given
/// up. `others` has an item for each that is not gone, with the permit for giving it up.
pub fn after(others: impl IntoIterator<Item = Option<Permit>>) -> Option<Permit> {
    others.into_iter().try_fold(Permit(Reason::NothingUnwritten), |worst, it| Some(worst.max(it?)))
}

/// For going on while a sync runs, once the deadline leaves it `time_left` and no more.
pub fn at_deadline(time_left: Duration) -> Option<Permit> {
    time_left.is_zero().then_some(Permit(Reason::Limit(Limit::Deadline)))
}

/// For failing what waits on a mapping that cannot be resumed, once none of its `owners` could mend it.
pub fn without(owners: impl IntoIterator<Item = Option<Permit>>) -> Option<Permit> {
    after(owners).map(|permit| permit.max(Permit(Reason::GivenUp)))
}

impl Permit {
    pub fn reason(self) -> Reason {
        self.0
    }

    pub fn may_lose(self) -> bool {
        self.0 != Reason::NothingUnwritten
    }
}

impl fmt::Display for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Reason::NothingUnwritten => "nothing was unwritten",
            Reason::GivenUp => "the kernel had given it up",
            Reason::HadItsTime => "it had had as long as under systemd alone",
            Reason::Limit(Limit::Total) => "rd.shutdown.timeout ended the wait",
            Reason::Limit(Limit::Data) => "rd.shutdown.timeout.data ended the wait",
            Reason::Limit(Limit::Umount) => "rd.shutdown.timeout.umount ended the wait",
            Reason::Limit(Limit::Hook) => "rd.shutdown.timeout.hook ended the wait",
            Reason::Limit(Limit::Kill) => "rd.shutdown.timeout.kill ended the wait",
            Reason::Limit(Limit::OfTheHook) => "its own timeout ended the wait",
            Reason::Limit(Limit::Deadline) => "the deadline ended the wait",
        })
    }
}

#[cfg(test)]
mod tests;
