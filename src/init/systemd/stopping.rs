//! What systemd says of a shutdown: whether one is under way, and how long one could take.

use super::systemctl::systemctl;
use crate::action::Action;
use crate::init::common::control::run_tool;
use crate::init::interface::StopLimits;
use crate::options::parse_duration;
use crate::text::escape;
use std::cmp::Reverse;
use std::time::Duration;

pub fn action_under_way() -> Option<Action> {
    let jobs = systemctl(&["list-jobs", "--no-legend", "--plain", "*.target"]).ok()?;
    let starts = |job: &str, action: Action| {
        job.split_whitespace().skip(1).take(2).eq([&*format!("{action}.target"), "start"])
    };
    Action::ALL.into_iter().find(|&action| jobs.lines().any(|job| starts(job, action)))
}

/// A soft reboot counts as running. While logind waits for inhibitors, there is no job yet.
pub fn is_surely_running() -> bool {
    let is_delayed = logind_property("PreparingForShutdown").is_some_and(|it| it == "true");
    let jobs = systemctl(&["list-jobs", "--no-legend", "--plain", "*.target"]);
    let state = systemctl(&["show", "--value", "--property=SystemState"]);
    let is_soft = jobs.is_ok_and(|jobs| jobs.contains("soft-reboot.target"));
    !is_delayed && (is_soft || state.is_ok_and(|state| state.trim() != "stopping"))
}

fn logind_property(name: &str) -> Option<String> {
    let object = ["org.freedesktop.login1", "/org/freedesktop/login1"];
    let arguments = [
        "--auto-start=no",
        "get-property",
        object[0],
        object[1],
        "org.freedesktop.login1.Manager",
        name,
    ];
    // It prints the type first: `b true`.
    Some(run_tool("busctl", &arguments).ok()?.split_whitespace().nth(1)?.to_owned())
}

pub fn limits() -> Option<StopLimits> {
    let properties = "--property=Id,ActiveState,SubState,ExecStop,TimeoutStopUSec,JobTimeoutUSec";
    let units = ["poweroff.target", "*.service", "*.scope"];
    let limits = parse_limits(&systemctl(&[&["show", properties], &units[..]].concat()).ok()?);
    let delay = logind_property("InhibitDelayMaxUSec").and_then(|it| it.parse().ok());
    Some(StopLimits { delay: delay.map_or(Duration::ZERO, Duration::from_micros), ..limits })
}

fn parse_limits(shown: &str) -> StopLimits {
    let mut limits = StopLimits { total: None, delay: Duration::ZERO, units: Vec::new() };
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
            limits.units.push((escape(get("Id").as_bytes()), limit("TimeoutStopUSec")));
        }
    }
    limits.units.sort_by_key(|(_, timeout)| Reverse(timeout.unwrap_or(Duration::MAX)));
    limits
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_units_that_have_work_to_stop_are_listed_slowest_first() {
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
            let expected = [
                ("guests.service".into(), None),
                ("db.service".into(), Some(hour)),
                ("usual.service".into(), Some(hour / 40)),
            ];
            assert_eq!(limits.units, expected);
        }
    }
}
