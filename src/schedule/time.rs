//! Reads when a shutdown is to be: a period, or a time by the local calendar.

use crate::options::Dialect;
use crate::text::escape;
use anyhow::{Context, Result, bail, ensure};
use jiff::civil::{DateTime, Time};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp};

const MAX_YEARS: i64 = 100;
const MAX_DURATION: SignedDuration = SignedDuration::from_hours(MAX_YEARS * 366 * 24);
const MINUTE: SignedDuration = SignedDuration::from_mins(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    /// After this long, whatever is done to the clock.
    In(SignedDuration),
    /// When the clock shows this.
    At(Timestamp),
}

impl When {
    pub const NOW: Self = Self::In(SignedDuration::ZERO);
    pub const IN_A_MINUTE: Self = Self::In(MINUTE);

    /// `now`, `MINUTES` or `HOURS:MINUTES`.
    pub fn of_period(text: &[u8]) -> Result<Self> {
        if text.eq_ignore_ascii_case(b"now") {
            return Ok(Self::NOW);
        }
        let advice = "write now, MINUTES or HOURS:MINUTES";
        Self::after(
            period(text).with_context(|| format!("'{}' is no period: {advice}", escape(text)))?,
        )
    }

    /// The forms that [`When::of_time`] reads.
    pub fn forms(dialect: Dialect) -> &'static str {
        match dialect {
            Dialect::Bsd => "now, +MINUTES, HH:MM or [[[[CC]YY]MM]DD]HHMM",
            Dialect::Linux => "now, +MINUTES, +HOURS:MINUTES or HH:MM",
        }
    }

    /// `None` for text of none of the dialect's forms. Minutes need no `+`, unless they could be a date.
    pub fn of_time(
        text: &[u8],
        now: Timestamp,
        zone: &TimeZone,
        dialect: Dialect,
    ) -> Option<Result<Self>> {
        if text.eq_ignore_ascii_case(b"now") {
            return Some(Ok(Self::NOW));
        }
        if let Some(wait) = text.strip_prefix(b"+") {
            let minutes = if dialect == Dialect::Linux { period(wait) } else { number(wait) };
            return minutes.map(Self::after);
        }
        let when = match (dialect, split_at_colon(text), text.len()) {
            (Dialect::Linux, None, _) | (Dialect::Bsd, None, ..=3) => {
                return number(text).map(Self::after);
            }
            (Dialect::Linux, Some((hour @ ([_] | [_, _]), minute @ ([_] | [_, _]))), _) => {
                Self::next_time_of_day(number(hour)?, number(minute)?, now, zone)
            }
            (Dialect::Bsd, Some((hour @ ([_] | [_, _]), minute @ [_, _])), _) => {
                Self::on_calendar(&[number(hour)?, number(minute)?], now, zone)
            }
            (Dialect::Bsd, None, 4 | 6 | 8 | 10 | 12) => {
                let fields: Option<Vec<_>> = text.chunks(2).map(number).collect();
                Self::on_calendar(&fields?, now, zone)
            }
            _ => return None,
        };
        Some(when.with_context(|| format!("cannot shut down at {}", escape(text))))
    }

    fn after(minutes: i64) -> Result<Self> {
        ensure!(minutes <= MAX_DURATION.as_mins(), "the longest wait is {MAX_YEARS} years");
        Ok(Self::In(SignedDuration::from_mins(minutes)))
    }

    /// Today or tomorrow. A time that daylight saving skips comes that much later, as by mktime(3):
    /// a nightly reboot at 02:30 must not fail once a year.
    fn next_time_of_day(hour: i64, minute: i64, now: Timestamp, zone: &TimeZone) -> Result<Self> {
        // Each is below 100.
        let time = Time::new(hour as i8, minute as i8, 0, 0).ok();
        let time = time.with_context(|| format!("there is no {hour:02}:{minute:02}"))?;
        let mut day = zone.to_datetime(now).date();
        loop {
            let readings = zone.to_ambiguous_timestamp(day.to_datetime(time));
            let mut times = [readings.compatible()?, readings.later()?].into_iter();
            if let Some(when) = times.find_map(|time| Self::unless_past(time, now)) {
                return Ok(when);
            }
            day = day.tomorrow()?;
        }
    }

    /// The current minute counts as now.
    fn unless_past(time: Timestamp, now: Timestamp) -> Option<Self> {
        let when = if time > now { Self::At(time) } else { Self::NOW };
        (now.duration_since(time) < MINUTE).then_some(when)
    }

    /// `given` is the end of century, year, month, day, hour and minute.
    fn on_calendar(given: &[i64], now: Timestamp, zone: &TimeZone) -> Result<Self> {
        let today = zone.to_datetime(now);
        let year = i64::from(today.year());
        let mut fields: [i64; 6] =
            [year / 100, year % 100, today.month().into(), today.day().into(), 0, 0];
        fields[6 - given.len()..].copy_from_slice(given);
        // Each is below 100.
        let [century, year, month, day, hour, minute] = fields.map(|field| field as i8);
        let year = i16::from(century) * 100 + i16::from(year);
        let name = format!("{year:04}-{month:02}-{day:02} {hour:02}:{minute:02}");

        let local = DateTime::new(year, month, day, hour, minute, 0, 0).ok();
        let readings =
            zone.to_ambiguous_timestamp(local.with_context(|| format!("there is no {name}"))?);
        if let AmbiguousOffset::Gap { .. } = readings.offset() {
            bail!("there is no {name}: the clocks go forward over it");
        }
        let too_far = || format!("the longest wait is {MAX_YEARS} years");
        // When the clocks go back, a time comes twice.
        for time in [readings.earlier(), readings.later()] {
            let time = time.ok().filter(|time| time.duration_since(now) <= MAX_DURATION);
            if let Some(when) = Self::unless_past(time.with_context(too_far)?, now) {
                return Ok(when);
            }
        }
        bail!("{name} is past, and it is now {}", today.strftime("%F %R"))
    }
}

/// `MINUTES` or `HOURS:MINUTES`, in minutes.
fn period(text: &[u8]) -> Option<i64> {
    let Some((hours, minutes)) = split_at_colon(text) else { return number(text) };
    Some(number(hours)?.saturating_mul(60).saturating_add(number(minutes)?))
}

/// Digits only. Too many give the largest number.
fn number(text: &[u8]) -> Option<i64> {
    let push = |number: i64, digit: &u8| {
        digit
            .is_ascii_digit()
            .then(|| number.saturating_mul(10).saturating_add((digit - b'0').into()))
    };
    text.iter().try_fold(0, push).filter(|_| !text.is_empty())
}

fn split_at_colon(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = text.iter().position(|&byte| byte == b':')?;
    Some((&text[..colon], &text[colon + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Central Europe, New York, and Lord Howe with its half hour.
    const ZONES: [&str; 4] = [
        "UTC0",
        "CET-1CEST,M3.5.0,M10.5.0/3",
        "EST5EDT,M3.2.0,M11.1.0",
        "<+1030>-10:30<+11>-11,M10.1.0,M4.1.0",
    ];

    fn any_moment(random: &mut fastrand::Rng) -> (Timestamp, TimeZone) {
        let now = Timestamp::new(random.i64(0..4_000_000_000), random.i32(0..1_000_000_000));
        (now.unwrap(), TimeZone::posix(ZONES[random.usize(..ZONES.len())]).unwrap())
    }

    #[test]
    fn follows_the_calendar_across_daylight_saving() {
        let zone = TimeZone::posix(ZONES[1]).unwrap();
        let (bsd, linux) = (Dialect::Bsd, Dialect::Linux);
        let cases = [
            (bsd, "2030-03-31T00:30:00Z", "03:30", "At(2030-03-31T01:30:00Z)"),
            (bsd, "2030-03-31T00:30:00Z", "02:30", "the clocks go forward over it"),
            (bsd, "2030-03-30T11:00:00Z", "311200", "At(2030-03-31T10:00:00Z)"),
            (bsd, "2030-10-26T10:00:00Z", "271200", "At(2030-10-27T11:00:00Z)"),
            (bsd, "2030-10-27T00:10:00Z", "02:30", "At(2030-10-27T00:30:00Z)"),
            (bsd, "2030-10-27T00:30:59Z", "02:30", "In(0s)"),
            (bsd, "2030-10-27T00:31:00Z", "02:30", "At(2030-10-27T01:30:00Z)"),
            (bsd, "2030-10-27T01:31:00Z", "02:30", "is past"),
            (linux, "2030-03-30T05:00:00Z", "02:30", "At(2030-03-31T01:30:00Z)"),
            (linux, "2030-03-30T05:00:00Z", "04:00", "At(2030-03-31T02:00:00Z)"),
            (linux, "2030-10-27T00:10:00Z", "02:30", "At(2030-10-27T00:30:00Z)"),
            (linux, "2030-10-27T00:31:00Z", "02:30", "At(2030-10-27T01:30:00Z)"),
            (linux, "2030-10-27T01:31:00Z", "02:30", "At(2030-10-28T01:30:00Z)"),
            (linux, "2030-12-31T22:59:00Z", "0:00", "At(2030-12-31T23:00:00Z)"),
        ];
        for (dialect, now, text, expected) in cases {
            let when = When::of_time(text.as_bytes(), now.parse().unwrap(), &zone, dialect);
            let outcome = match when.unwrap() {
                Ok(when) => format!("{when:?}"),
                Err(error) => format!("{error:#}"),
            };
            assert!(outcome.contains(expected), "{text} at {now}: {outcome}");
        }
    }

    #[test]
    fn every_spelling_of_a_coming_minute_reads_as_that_minute() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let (now, zone) = any_moment(&mut random);
            let max_minutes = [100, 2000, 50_000, 5_000_000][random.usize(..4)];
            let minute = now.as_second() / 60 + random.i64(1..max_minutes);
            let time = Timestamp::from_second(minute * 60).unwrap();
            let local = zone.to_datetime(time);
            if zone.to_ambiguous_timestamp(local).is_ambiguous() {
                continue;
            }
            let [today, full] =
                [zone.to_datetime(now), local].map(|day| day.strftime("%Y%m%d%H%M").to_string());
            let mut spellings: Vec<_> = ([0, 2, 4, 6, 8].into_iter())
                .filter(|&omitted| today[..omitted] == full[..omitted])
                .map(|omitted| full[omitted..].to_owned())
                .collect();
            if spellings.len() == 5 {
                spellings.push(format!("{}:{:02}", local.hour(), local.minute()));
            }
            for text in spellings {
                let when =
                    When::of_time(text.as_bytes(), now, &zone, Dialect::Bsd).unwrap().unwrap();
                assert_eq!(when, When::At(time), "{text} at {now}");
            }
        }
    }

    #[test]
    fn a_minute_that_is_over_is_never_taken_for_a_later_one() {
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..5000 {
            let (now, zone) = any_moment(&mut random);
            let local = zone.to_datetime(now - SignedDuration::from_mins(random.i64(1..1440)));
            let is_today = local.date() == zone.to_datetime(now).date();
            let text = local.strftime(if is_today { "%R" } else { "%Y%m%d%H%M" }).to_string();
            if !zone.to_ambiguous_timestamp(local).is_ambiguous() {
                let error =
                    When::of_time(text.as_bytes(), now, &zone, Dialect::Bsd).unwrap().unwrap_err();
                assert!(format!("{error:#}").contains("is past"), "{text} at {now}: {error:#}");
            }
        }
    }

    #[test]
    fn in_the_linux_dialect_a_time_of_day_is_the_next_that_the_clock_shows() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..5000 {
            let (now, zone) = any_moment(&mut random);
            // No time of day comes twice in 23 hours, unless the clocks go back over it.
            let minute = now.as_second() / 60 + random.i64(1..22 * 60);
            let time = Timestamp::from_second(minute * 60).unwrap();
            let local = zone.to_datetime(time);
            let days = [local.yesterday().unwrap(), local];
            if !days.iter().any(|day| zone.to_ambiguous_timestamp(*day).is_ambiguous()) {
                let text = local.strftime("%R").to_string();
                let when = When::of_time(text.as_bytes(), now, &zone, Dialect::Linux);
                assert_eq!(when.unwrap().unwrap(), When::At(time), "{text} at {now}");
            }
        }
    }

    #[test]
    fn a_period_is_its_hours_and_minutes() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let (hours, minutes) = (random.i64(0..1000), random.i64(0..1000));
            let total = hours * 60 + minutes;
            let expected = When::In(SignedDuration::from_secs(total * 60));
            for text in [format!("{hours}:{minutes}"), format!("{total:04}")] {
                assert_eq!(When::of_period(text.as_bytes()).unwrap(), expected, "{text}");
            }
            let (now, zone) = any_moment(&mut random);
            let read = |text: String, dialect| {
                When::of_time(text.as_bytes(), now, &zone, dialect).unwrap().unwrap()
            };
            assert_eq!(read(format!("+{total}"), Dialect::Bsd), expected);
            for text in [format!("+{total}"), format!("{total}"), format!("+{hours}:{minutes}")] {
                assert_eq!(read(text, Dialect::Linux), expected);
            }
            let bare = read(minutes.to_string(), Dialect::Bsd);
            assert_eq!(bare, When::In(SignedDuration::from_mins(minutes)));
        }
    }

    #[test]
    fn any_text_is_refused_or_lies_within_the_limit() {
        let mut random = fastrand::Rng::with_seed(4);
        let alphabets: [&[u8]; 3] = [b"0012", b"0123456789:+", b"09:+- now.\xff\0"];
        let mut accepted = 0;
        for _ in 0..50_000 {
            let alphabet = alphabets[random.usize(..3)];
            let text: Vec<u8> =
                (0..random.usize(..24)).map(|_| alphabet[random.usize(..alphabet.len())]).collect();
            let (now, zone) = any_moment(&mut random);
            let dialect = [Dialect::Bsd, Dialect::Linux][random.usize(..2)];
            let time = When::of_time(&text, now, &zone, dialect).and_then(Result::ok);
            for when in time.into_iter().chain(When::of_period(&text).ok()) {
                let wait = match when {
                    When::In(wait) => wait,
                    When::At(time) => time.duration_since(now),
                };
                assert!((SignedDuration::ZERO..=MAX_DURATION).contains(&wait), "{text:?}");
                assert!(text == b"now" || text.iter().all(|byte| b"0123456789:+".contains(byte)));
                accepted += 1;
            }
        }
        assert!(accepted > 1000, "{accepted}");
    }
}
