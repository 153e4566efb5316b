//! What happens at which moment of the wait. It reads no clock and touches nothing itself.

use super::moment::{Clock, Moment};
use anyhow::Result;
use std::time::Duration;

const MINUTE: u64 = 60;
const HOUR: u64 = 60 * MINUTE;
const FIRST_WARNING: u64 = 24 * HOUR;
/// Each is the interval between warnings until only that much is left.
const INTERVALS: [u64; 6] = [6 * HOUR, HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 15];
const NOLOGIN_PERIOD: u64 = 5 * MINUTE;

pub trait Environment {
    fn now(&self, clock: Clock) -> Duration;
    /// May return early or late. An error ends the countdown.
    fn sleep_until(&mut self, clock: Clock, time: Duration) -> Result<()>;
    fn warn(&mut self, seconds_left: u64);
    fn refuse_logins(&mut self, is_refused: bool);
}

/// Returns once the deadline has come and its warning is out.
pub fn count_down(deadline: Moment, environment: &mut impl Environment) -> Result<()> {
    let mut next = FIRST_WARNING;
    loop {
        let left = deadline.seconds_left(environment.now(deadline.clock));
        environment.refuse_logins(left <= NOLOGIN_PERIOD);
        if left <= next {
            environment.warn(left);
        }
        let Some(following) = next_warning(left) else { return Ok(()) };
        next = following;
        environment
            .sleep_until(deadline.clock, deadline.time.saturating_sub(Duration::from_secs(next)))?;
    }
}

/// The seconds that are left at each warning, for a wait of `left` seconds that nothing disturbs.
pub fn warnings(left: u64) -> impl Iterator<Item = u64> {
    std::iter::successors(Some(left.min(FIRST_WARNING)), |&left| next_warning(left))
}

fn next_warning(left: u64) -> Option<u64> {
    let below = left.checked_sub(1)?.min(FIRST_WARNING);
    let interval = INTERVALS.into_iter().find(|&interval| interval <= below);
    Some(interval.map_or(0, |interval| below / interval * interval))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schedule::When;
    use jiff::{SignedDuration, Timestamp};

    const EPOCH: u64 = 1_900_000_000;

    enum Event {
        SetClock(i64),
        Suspend(u64),
        Cancel,
    }

    /// A machine whose time passes only while the countdown sleeps.
    #[derive(Default)]
    struct Machine {
        since_boot: Duration,
        clock_shift: i64,
        /// By the second since the boot, in order.
        events: Vec<(u64, Event)>,
        /// The second since the boot, and the seconds said to be left.
        warnings: Vec<(u64, u64)>,
        logins_refused: Vec<(u64, bool)>,
    }

    impl Environment for Machine {
        fn now(&self, clock: Clock) -> Duration {
            let boot = Duration::from_secs(EPOCH.saturating_add_signed(self.clock_shift));
            self.since_boot + if clock == Clock::Calendar { boot } else { Duration::ZERO }
        }

        fn sleep_until(&mut self, clock: Clock, time: Duration) -> Result<()> {
            let end = self.since_boot + (time - self.now(clock));
            let first = self.events.first().map(|(second, _)| Duration::from_secs(*second));
            let Some(moment) = first.filter(|&moment| moment < end) else {
                self.since_boot = end;
                return Ok(());
            };
            self.since_boot = self.since_boot.max(moment);
            match self.events.remove(0).1 {
                Event::SetClock(by) => self.clock_shift += by,
                Event::Suspend(seconds) => self.since_boot += Duration::from_secs(seconds),
                Event::Cancel => anyhow::bail!("cancelled"),
            }
            Ok(())
        }

        fn warn(&mut self, seconds_left: u64) {
            self.warnings.push((self.since_boot.as_secs(), seconds_left));
        }

        fn refuse_logins(&mut self, is_refused: bool) {
            if is_refused != self.logins_refused.last().is_some_and(|(_, was)| *was) {
                self.logins_refused.push((self.since_boot.as_secs(), is_refused));
            }
        }
    }

    fn after(seconds: u64) -> Moment {
        Moment::new(When::In(SignedDuration::from_secs(seconds as i64)), Duration::ZERO)
    }

    fn at(seconds: u64) -> Moment {
        let time = Timestamp::from_second((EPOCH + seconds) as i64).unwrap();
        Moment::new(When::At(time), Duration::ZERO)
    }

    fn wait(deadline: Moment, events: Vec<(u64, Event)>) -> Machine {
        let mut machine = Machine { events, ..Machine::default() };
        count_down(deadline, &mut machine).unwrap();
        machine
    }

    #[test]
    fn the_whole_schedule_of_48_hours() {
        let hours = [24, 18, 12, 6, 5, 4, 3, 2, 1].map(|hours| hours * 3600);
        let minutes = [45, 30, 15, 10, 5, 4, 3, 2, 1].map(|minutes| minutes * 60);
        let expected = [&hours[..], &minutes, &[45, 30, 15, 0]].concat();
        let end = 48 * 3600;
        for deadline in [after(end), at(end)] {
            let machine = wait(deadline, Vec::new());
            let timed: Vec<_> = expected.iter().map(|&left| (end - left, left)).collect();
            assert_eq!(machine.warnings, timed);
            assert_eq!(machine.logins_refused, [(end - 300, true)]);
        }
        assert_eq!(warnings(end).collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_shorter_wait_warns_at_once() {
        assert_eq!(wait(after(420), Vec::new()).warnings[..2], [(0, 420), (120, 300)]);
        assert_eq!(wait(after(0), Vec::new()).warnings, [(0, 0)]);
        assert_eq!(wait(after(120), Vec::new()).logins_refused, [(0, true)]);
    }

    #[test]
    fn only_an_absolute_time_follows_the_clock() {
        for (by, end) in [(1800, 1800), (-1800, 5400), (9000, 100)] {
            let set = || vec![(100, Event::SetClock(by))];
            assert_eq!(wait(at(3600), set()).since_boot.as_secs(), end);
            assert_eq!(wait(after(3600), set()).warnings, wait(after(3600), Vec::new()).warnings);
        }
    }

    #[test]
    fn logins_are_allowed_again_when_the_clock_is_set_back() {
        let machine = wait(at(120), vec![(10, Event::SetClock(-3600))]);
        assert_eq!(machine.logins_refused, [(0, true), (10, false), (3420, true)]);
    }

    #[test]
    fn time_asleep_counts_and_missed_warnings_become_one() {
        for deadline in [after(3600), at(3600)] {
            let machine = wait(deadline, vec![(100, Event::Suspend(3400))]);
            assert_eq!(machine.warnings[..3], [(0, 3600), (3500, 100), (3540, 60)]);
            let machine = wait(deadline, vec![(100, Event::Suspend(9000))]);
            assert_eq!(machine.warnings, [(0, 3600), (9100, 0)]);
        }
    }

    #[test]
    fn a_cancelled_wait_fails_without_a_last_warning() {
        let mut machine = Machine { events: vec![(50, Event::Cancel)], ..Machine::default() };
        assert!(count_down(after(60), &mut machine).is_err());
        assert_eq!(machine.warnings.last(), Some(&(45, 15)));
    }

    #[test]
    fn it_never_ends_early_whatever_happens_to_the_clock() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..2000 {
            let deadline = [after, at][random.usize(..2)](random.u64(..3000));
            let events = (1..random.u64(..8)).map(|index| match random.bool() {
                true => (index * 400, Event::SetClock(random.i64(-900..900))),
                false => (index * 400, Event::Suspend(random.u64(..900))),
            });
            let mut machine = Machine { events: events.collect(), ..Machine::default() };
            machine.since_boot = Duration::from_millis(random.u64(..1000));
            count_down(deadline, &mut machine).unwrap();
            assert!(machine.now(deadline.clock) >= deadline.time);
            let last = machine.warnings.iter().position(|(_, left)| *left == 0);
            assert_eq!(last, Some(machine.warnings.len() - 1));
        }
    }
}
