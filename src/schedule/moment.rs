//! The moment of a shutdown, on the clock that decides it.

use super::When;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use nix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// Both go on while the machine sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Clock {
    /// The time of day, which can be set.
    Calendar,
    /// The time since the boot.
    Boot,
}

impl Clock {
    pub fn read(self) -> Duration {
        let id = match self {
            Self::Calendar => ClockId::CLOCK_REALTIME,
            Self::Boot => ClockId::CLOCK_BOOTTIME,
        };
        clock_gettime(id).expect("Linux has both clocks").into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Moment {
    pub clock: Clock,
    pub time: Duration,
}

impl Moment {
    pub fn new(when: When, since_boot: Duration) -> Self {
        match when {
            When::In(wait) => Self { clock: Clock::Boot, time: since_boot + wait.unsigned_abs() },
            When::At(time) => {
                Self { clock: Clock::Calendar, time: time.as_duration().unsigned_abs() }
            }
        }
    }

    /// Rounded up, so that it is 0 only once the clock, which reads `now`, has reached the time.
    pub fn seconds_left(self, now: Duration) -> u64 {
        let left = self.time.saturating_sub(now);
        left.as_secs().saturating_add((left.subsec_nanos() > 0).into())
    }

    /// As the clocks stand now.
    pub fn is_before(self, other: Self) -> bool {
        if self.clock == other.clock {
            return self.time < other.time;
        }
        let left = |deadline: Self| deadline.time.saturating_sub(deadline.clock.read());
        left(self) < left(other)
    }

    /// The local time `seconds` before it, as the calendar stands now.
    pub fn local_time_before(self, seconds: u64) -> String {
        let time = match self.clock {
            Clock::Calendar => self.time,
            Clock::Boot => (Clock::Calendar.read().saturating_add(self.time))
                .saturating_sub(Clock::Boot.read()),
        };
        let time = SignedDuration::try_from(time.saturating_sub(Duration::from_secs(seconds)));
        let time = time.ok().and_then(|time| Timestamp::from_duration(time).ok());
        let local = time.unwrap_or(Timestamp::MAX).to_zoned_datetime(TimeZone::system());
        local.strftime("%a %F %T %Z").to_string()
    }
}

/// "now", "in 45 seconds" or "in 1 hour 30 minutes". Seconds count only near the end.
pub fn how_soon(seconds: u64) -> String {
    const UNITS: [(u64, &str); 4] = [(86400, "day"), (3600, "hour"), (60, "minute"), (1, "second")];
    let mut rest = if seconds > 110 { seconds.saturating_add(30) / 60 * 60 } else { seconds };
    let units = &UNITS[usize::from(rest < 2 * UNITS[0].0)..];
    let mut text = String::from(if rest == 0 { "now" } else { "in" });
    for (length, unit) in units {
        match rest / length {
            0 => {}
            1 => text += &format!(" 1 {unit}"),
            count => text += &format!(" {count} {unit}s"),
        }
        rest %= length;
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deadlines_compare_across_clocks() {
        let after = |clock: Clock, seconds| Moment {
            clock,
            time: clock.read() + Duration::from_secs(seconds),
        };
        for first in [Clock::Boot, Clock::Calendar] {
            for second in [Clock::Boot, Clock::Calendar] {
                let (early, late) = (after(first, 600), after(second, 1200));
                assert!(early.is_before(late) && !late.is_before(early) && !late.is_before(late));
            }
        }
    }

    #[test]
    fn says_how_soon() {
        let cases = [
            (0, "now"),
            (1, "in 1 second"),
            (60, "in 1 minute"),
            (80, "in 1 minute 20 seconds"),
            (299, "in 5 minutes"),
            (5400, "in 1 hour 30 minutes"),
            (86400, "in 24 hours"),
            (3 * 86400 + 60, "in 3 days 1 minute"),
        ];
        for (seconds, text) in cases {
            assert_eq!(how_soon(seconds), text);
        }
    }
}
