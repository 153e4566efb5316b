//! Who gets how much of a deadline's time. A [`Budget`] is a value: it reads no clock and no file.

pub mod record;

use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Up to this length there is no time for services, and they are not asked to stop.
pub const MAX_EMERGENCY: Duration = Duration::from_secs(10);

/// What a shutdown spends time on, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Services,
    /// Reading from the init when the shutdown began, whether it goes on, and what it has stopped.
    AskingInit,
    /// Until the init has executed the engine.
    Handover,
    /// The sync that comes before any signal. It runs on after that.
    FirstSync,
    /// From SIGTERM to SIGKILL.
    Processes,
    /// One hook that comes before the storage is released.
    Hook,
    Release,
    /// Those of systemd, all at once. With no time left for them there is no pivot.
    SystemHooks,
    /// One call that is quick unless storage is stuck: reading the options, or awaiting a death.
    Errand,
    /// How long PID 1 may hear nothing from its child before it starts another.
    Silence,
    /// Quiescing what is left. Each step that is still to do then gets a moment, down to the keys.
    Quiesce,
    Wipe,
    Report,
    LastHook,
    /// All that PID 1 leaves to its child.
    Work,
    /// Then reboot(2) is called, which has to flush the disks' caches and stop every device.
    LastSync,
}

impl Part {
    /// How many tenths of a [unit](Budget::unit) are kept back for the parts that follow, and what
    /// percentage of the time until then this one may take. What it does not take goes to the next.
    fn share(self) -> (u32, u32) {
        match self {
            Self::Services => (42, 100),
            Self::AskingInit => (30, 50),
            Self::Handover => (24, 100),
            Self::FirstSync => (32, 50),
            Self::Processes => (30, 50),
            Self::Hook => (26, 33),
            Self::Release => (26, 100),
            Self::SystemHooks => (22, 50),
            Self::Errand => (12, 20),
            Self::Silence => (12, 50),
            Self::Quiesce => (12, 50),
            Self::Wipe => (17, 75),
            Self::Report => (12, 50),
            Self::LastHook => (12, 67),
            Self::Work => (9, 100),
            Self::LastSync => (7, 100),
        }
    }
}

/// A slow SD card's rate, by which the services' time is cut for what they have left unwritten.
const BYTES_PER_SECOND: u64 = 10 << 20;

/// Every time is since the boot, by CLOCK_MONOTONIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Budget {
    end: Option<Duration>,
    length: Duration,
    /// The services had not all stopped in their time.
    pub has_killed_services: bool,
}

impl Budget {
    pub const UNLIMITED: Self =
        Self { end: None, length: Duration::MAX, has_killed_services: false };

    pub fn new(requested: Duration, length: Duration) -> Self {
        Self { end: Some(requested + length), length, has_killed_services: false }
    }

    /// `Duration::MAX` without a deadline.
    pub fn time_for(self, part: Part, now: Duration) -> Duration {
        self.limit_of(part, now).unwrap_or(Duration::MAX)
    }

    pub fn limit_of(self, part: Part, now: Duration) -> Option<Duration> {
        let (kept_back, percentage) = part.share();
        let until = self.end?.saturating_sub(self.unit() * kept_back / 10);
        Some(until.saturating_sub(now) * percentage / 100)
    }

    pub fn has_time_for(self, part: Part, now: Duration) -> bool {
        !self.time_for(part, now).is_zero()
    }

    /// The services get all but what the rest needs, and always three fifths. With `wipes`, clearing
    /// RAM is taken to need all of that.
    pub fn time_for_services(self, now: Duration, unwritten: u64, wipes: bool) -> Duration {
        let Some(end) = self.end else { return Duration::MAX };
        let most = (self.length * 2 / 5).min(Duration::from_secs(120));
        let to_write = Duration::from_millis(unwritten / (BYTES_PER_SECOND / 1000));
        let needed = if wipes { most } else { to_write + self.kept_back_by(Part::Services) };
        let left = end.saturating_sub(now + needed.min(most));
        if self.is_emergency() {
            Duration::ZERO
        } else {
            left.min(self.time_for(Part::Services, now))
        }
    }

    /// For whoever comes too late: the end is put off until all that follows `part` has its share.
    /// A sync and the keys outrank the deadline.
    pub fn with_time_after(self, part: Part, now: Duration) -> Self {
        Self { end: self.end.map(|end| end.max(now + self.kept_back_by(part))), ..self }
    }

    pub fn or_earlier(self, other: Self) -> Self {
        if other.left(Duration::ZERO) < self.left(Duration::ZERO) { other } else { self }
    }

    pub fn left(self, now: Duration) -> Duration {
        self.end.map_or(Duration::MAX, |end| end.saturating_sub(now))
    }

    pub fn length(self) -> Option<Duration> {
        self.end.map(|_| self.length)
    }

    pub fn is_emergency(self) -> bool {
        self.length <= MAX_EMERGENCY
    }

    fn kept_back_by(self, part: Part) -> Duration {
        self.unit() * part.share().0 / 10
    }

    /// A thirtieth of the deadline, between 1 s and 10 s, and never more than an eighth.
    fn unit(self) -> Duration {
        let unit = (self.length / 30).clamp(Duration::from_secs(1), Duration::from_secs(10));
        unit.min(self.length / 8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Duration = Duration::ZERO;

    fn of(seconds: u64) -> Budget {
        Budget::new(START, Duration::from_secs(seconds))
    }

    #[test]
    fn the_manuals_table_holds() {
        let manual = include_str!("../../docs/deadline.md");
        type End = fn(Budget) -> Duration;
        let ends: [(_, End); 4] = [
            ("Services may", |it| it.time_for_services(START, 0, false)),
            ("Storage is", |it| it.time_for(Part::Release, START)),
            ("The last hook", |it| it.length - it.kept_back_by(Part::LastHook)),
            ("reboot(2)", |it| it.time_for(Part::LastSync, START)),
        ];
        for (name, end) in ends {
            let row = manual.lines().find(|row| row.starts_with(&format!("| {name}"))).unwrap();
            let shown: Vec<_> = row.split('|').skip(2).take(3).map(str::trim).collect();
            let real = [5, 30, 600].map(|length| format!("{:.1}", end(of(length)).as_secs_f64()));
            assert_eq!(shown, real, "{name}");
        }
    }

    #[test]
    fn the_services_lose_only_the_time_that_their_unwritten_data_needs() {
        let seconds = |mib: u64, wipes| of(30).time_for_services(START, mib << 20, wipes).as_secs();
        assert_eq!([0, 4, 32, 4096].map(|mib| seconds(mib, false)), [25, 25, 22, 18]);
        assert_eq!(seconds(0, true), 18);
        assert_eq!(Budget::UNLIMITED.time_for_services(START, 1 << 40, true), Duration::MAX);
    }

    #[test]
    fn whatever_the_others_take_the_keys_and_the_last_sync_keep_their_share() {
        use Part::*;
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let length = Duration::from_millis(10 << random.u32(..28)) * random.u32(1..10);
            let (budget, mut now) = (Budget::new(START, length), START);
            let mut spend = |parts: &[Part]| {
                for _ in 0..random.usize(..100) {
                    now += budget.time_for(*random.choice(parts).unwrap(), now);
                }
                now
            };
            let now =
                spend(&[Services, Handover, FirstSync, Processes, Hook, Release, SystemHooks]);
            assert!(budget.time_for(Work, now) >= budget.unit(), "{length:?}");
            let now = spend(&[Errand, Quiesce, Wipe, Report, LastHook]);
            assert!(budget.time_for(LastSync, now) >= budget.unit() * 49 / 100, "{length:?}");
        }
    }

    #[test]
    fn one_that_has_run_out_still_leaves_time_for_the_keys() {
        let late = Duration::from_secs(100);
        assert!(!of(30).has_time_for(Part::Quiesce, late));
        assert!(of(30).with_time_after(Part::SystemHooks, late).has_time_for(Part::Quiesce, late));
        assert_eq!(of(30).with_time_after(Part::SystemHooks, START), of(30));
    }
}
