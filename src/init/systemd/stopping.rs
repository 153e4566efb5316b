//! What systemd says of a shutdown: whether one is under way, and how long one could take.

use super::systemctl::systemctl;
use crate::action::Action;
use crate::init::interface::StopLimits;
use crate::options::parse_duration;
use crate::text::escape;
use std::cmp::Reverse;
use std::time::Duration;

/// systemd's default is 90 s, and 120 s for a user's manager.
const MAX_USUAL_TIMEOUT: Duration = Duration::from_secs(120);

pub fn action_under_way() -> Option<Action> {
    let jobs = systemctl(&["list-jobs", "--no-legend", "--plain", "*.target"]).ok()?;
    let starts = |job: &str, action: Action| {
        job.split_whitespace().skip(1).take(2).eq([&*format!("{action}.target"), "start"])
    };
    Action::ALL.into_iter().find(|&action| jobs.lines().any(|job| starts(job, action)))
}

pub fn limits() -> Option<StopLimits> {
    let properties = "--property=Id,ActiveState,SubState,ExecStop,TimeoutStopUSec,JobTimeoutUSec";
    let units = ["poweroff.target", "*.service", "*.scope"];
    Some(parse_limits(&systemctl(&[&["show", properties], &units[..]].concat()).ok()?))
}

fn parse_limits(shown: &str) -> StopLimits {
    let mut limits = StopLimits { total: None, slow_units: Vec::new() };
    for unit in shown.split("\n\n") {
        let get = |name: &str| {
            let mut values = unit.lines().filter_map(|it| it.strip_prefix(name)?.strip_prefix('='));
            values.next().unwrap_or_default()
        };
        // `infinity` is no duration.
        let limit = |name| parse_duration(get(name).as_bytes()).filter(|it| !it.is_zero());
        // A service that has exited takes time only in `ExecStop=`, and systemd's own are quick.
        let is_idle = get("SubState") == "exited"
            && (get("ExecStop").is_empty() || get("Id").starts_with("systemd-"));
        if get("Id") == "poweroff.target" {
            limits.total = limit("JobTimeoutUSec");
        } else if get("ActiveState") == "active" && !is_idle && !get("TimeoutStopUSec").is_empty() {
            let timeout = limit("TimeoutStopUSec");
            if timeout.is_none_or(|timeout| timeout > MAX_USUAL_TIMEOUT) {
                limits.slow_units.push((escape(get("Id").as_bytes()), timeout));
            }
        }
    }
    limits.slow_units.sort_by_key(|(_, timeout)| Reverse(timeout.unwrap_or(Duration::MAX)));
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_unit_that_runs_and_may_take_minutes_is_slow() {
        let unit = |id, state, timeout, more| {
            format!("TimeoutStopUSec={timeout}\nId={id}\nActiveState={state}\n{more}")
        };
        let mut units = [
            "Id=poweroff.target\nJobTimeoutUSec=30min".to_owned(),
            unit("usual.service", "active", "1min 30s", "SubState=running"),
            unit("db.service", "active", "1h", "SubState=running"),
            unit("guests.service", "active", "infinity", "SubState=exited\nExecStop={ x }"),
            unit("done.service", "active", "infinity", "SubState=exited"),
            unit("systemd-random-seed.service", "active", "10min", "SubState=exited\nExecStop=x"),
            unit("off.service", "inactive", "infinity", "SubState=dead"),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            random.shuffle(&mut units);
            let limits = parse_limits(&units.join("\n\n"));
            let hour = Duration::from_secs(3600);
            assert_eq!(limits.total, Some(hour / 2));
            let expected = [("guests.service".into(), None), ("db.service".into(), Some(hour))];
            assert_eq!(limits.slow_units, expected);
        }
    }
}
