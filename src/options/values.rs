//! The kinds of value that options take. Letter case never matters.

use std::str;
use std::time::Duration;

/// Keeps every sum of a deadline and a clock far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 3600);

/// In milliseconds: those of systemd.time(7), and their plurals. Its `M`, a month, is a minute here.
const UNITS: [(&[&str], f64); 9] = [
    (&["us", "usec", "usecs", "µs", "μs"], 0.001),
    (&["ms", "msec", "msecs"], 1.0),
    (&["s", "sec", "secs", "second", "seconds"], 1e3),
    (&["m", "min", "mins", "minute", "minutes"], 60e3),
    (&["h", "hr", "hrs", "hour", "hours"], 3600e3),
    (&["d", "day", "days"], DAY),
    (&["w", "week", "weeks"], 7.0 * DAY),
    (&["month", "months"], 30.4375 * DAY),
    (&["y", "year", "years"], 365.25 * DAY),
];
const DAY: f64 = 86_400e3;

/// `90`, `90s`, `1.5 min` or `1min 30s`; at most 30 days.
pub fn parse_duration(text: &[u8]) -> Option<Duration> {
    let text = str::from_utf8(text).ok()?.trim();
    let mut rest = text;
    let mut milliseconds = 0.0;
    loop {
        let is_first = rest.len() == text.len();
        let (number, after) = take_while(rest, |it| it.is_ascii_digit() || it == '.');
        let (unit, after) = take_while(after, char::is_alphabetic);
        // A bare number counts only alone: `1h 30` could mean minutes or seconds.
        let scale = if unit.is_empty() && is_first && after.is_empty() {
            1e3
        } else {
            milliseconds_in(unit.as_bytes())?
        };
        milliseconds += number.parse::<f64>().ok()? * scale;
        rest = after;
        if rest.is_empty() {
            // Only a written 0 may give 0, which means "for ever".
            let rounded = if milliseconds > 0.0 { milliseconds.round().max(1.0) } else { 0.0 };
            return Some(Duration::from_millis(rounded as u64)).filter(|&it| it <= MAX_DURATION);
        }
    }
}

/// Whether `word` belongs to the duration before it: the `min` of `2 min`, the `30s` of `1min 30s`.
pub fn continues_duration(word: &[u8]) -> bool {
    milliseconds_in(word).is_some() || parse_duration(word).is_some()
}

/// A duration where 0 and `infinity` wait for ever.
pub fn parse_limit(text: &[u8]) -> Option<Option<Duration>> {
    if text.eq_ignore_ascii_case(b"infinity") {
        return Some(None);
    }
    parse_duration(text).map(|duration| Some(duration).filter(|it| !it.is_zero()))
}

/// A key with no value is on.
pub fn parse_switch(text: Option<&[u8]>) -> Option<bool> {
    let on = ["1", "yes", "on", "true"].map(|name| (name, true));
    let off = ["0", "no", "off", "false"].map(|name| (name, false));
    text.map_or(Some(true), |text| choose(text, on).or(choose(text, off)))
}

pub fn choose<T>(text: &[u8], choices: impl IntoIterator<Item = (&'static str, T)>) -> Option<T> {
    let chosen = choices.into_iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
    chosen.map(|(_, value)| value)
}

fn milliseconds_in(unit: &[u8]) -> Option<f64> {
    choose(unit, UNITS.iter().flat_map(|&(names, scale)| names.iter().map(move |&it| (it, scale))))
}

fn take_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    let (taken, rest) = text.split_at(text.find(|it| !belongs(it)).unwrap_or(text.len()));
    (taken, rest.trim_start())
}
