//! Reads from systemd's journal who asked for a shutdown, and how long each unit took to stop.

use super::data::Request;
use super::timeline::{Services, Span, StopResult, UnitStop};
use crate::text::escape;
use crate::tolerate::Tolerate;
use serde_json::Value;
use std::cmp::Reverse;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

// The values of MESSAGE_ID, from sd-messages.h.
const UNIT_STARTED: &str = "39f53479d3a045ac8e11786248231fbf";
const UNIT_STOPPING: &str = "de5b426a63be47a7b6ac3eaac82e2f6f";
const UNIT_STOPPED: &str = "9d1aaa27d60140bd96365438aad20286";
const SHUTDOWN: &str = "98268866d1d54a499c4e98921d93bc40";
const SHUTDOWN_SCHEDULED: &str = "9e7066279dc8403da79ce4b1a69064b2";
const POWER_KEY: &str = "b72ea4a2881545a0b50e200e55b9b071";
const REBOOT_KEY: &str = "9fa9d2c012134ec385451ffe316f97d0";

/// No service is ordered before its stop, so that marks the start of every shutdown.
const OUR_UNIT: &str = "pivotdown.service";
/// How long before that the init may have been asked, if it is busy.
const MAX_LEAD_MS: u64 = 10_000;
/// How long before that logind may have been, if it then waited for inhibitors.
const MAX_DELAY_MS: u64 = 3_600_000;
/// What logind says when it accepts a key press, and when it ends a `shutdown -k`.
const KEY_ACTIONS: [&str; 3] = ["Powering off...", "Rebooting...", "Halting..."];
const DRY_RUN: &str = "Running in dry run";
/// Stop jobs that follow each other this closely belong to one transaction.
const MAX_GAP_MS: u64 = 1500;
const MAX_ENTRIES: usize = 50_000;
const MAX_UNITS: usize = 24;
const MAX_CULPRITS: usize = 4;
/// A unit that stops sooner has no culprits.
const SLOW_MS: u64 = 5000;
/// `a.service: Killing process 7 (sh) with signal SIGKILL.`
const KILLING: &str = ": Killing process ";
const TARGETS: [&str; 3] = ["shutdown.target", "umount.target", "final.target"];

#[derive(Clone, Debug, Default)]
struct Entry {
    /// Milliseconds since the boot, and seconds since 1970.
    at: u64,
    time: i64,
    id: String,
    unit: String,
    unit_result: String,
    job_result: String,
    /// A user's manager has said it of this unit of its own. `unit` is then the manager's.
    user_unit: String,
    operator: String,
    message: String,
}

/// `None` if the journal has nothing of `boot`, or no shutdown began in it. `until` is the time
/// now, if the shutdown is still under way.
pub fn read(boot: &str, until: Option<u64>) -> Option<(Request, Services)> {
    let mut journalctl = Command::new("journalctl");
    journalctl.args(["--quiet", "--reverse", "--output=json"]);
    journalctl.arg(
        "--output-fields=MESSAGE,MESSAGE_ID,UNIT,UNIT_RESULT,JOB_RESULT,USER_UNIT,OPERATOR,_SYSTEMD_UNIT,_SOURCE_REALTIME_TIMESTAMP",
    );
    // No user can forge these fields.
    let boot = format!("_BOOT_ID={}", boot.replace('-', ""));
    journalctl.args([&boot, "_PID=1", "+", &boot, "_SYSTEMD_UNIT=systemd-logind.service"]);
    journalctl.args(["+", &boot, "_SYSTEMD_USER_UNIT=init.scope"]);
    journalctl.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = journalctl.spawn().tolerate("run journalctl")?;
    let lines = BufReader::new(child.stdout.take()?).split(b'\n').map_while(Result::ok);
    let entries = of_shutdown(lines.filter_map(|line| parse(&line)));
    child.kill().and_then(|()| child.wait()).tolerate("end journalctl");
    summarise(&entries?, until)
}

fn parse(line: &[u8]) -> Option<Entry> {
    let fields: Value = serde_json::from_slice(line).ok()?;
    let text = |name| escape(fields[name].as_str().unwrap_or_default().as_bytes());
    let microseconds = |name| fields[name].as_str()?.parse::<u64>().ok();
    let received = microseconds("__REALTIME_TIMESTAMP")?;
    // On a busy machine journald takes an entry some time after it was sent.
    let delay =
        received.saturating_sub(microseconds("_SOURCE_REALTIME_TIMESTAMP").unwrap_or(received));
    let entry = Entry {
        at: microseconds("__MONOTONIC_TIMESTAMP")?.saturating_sub(delay) / 1000,
        time: ((received - delay) / 1_000_000) as i64,
        id: text("MESSAGE_ID"),
        unit: text("UNIT"),
        unit_result: text("UNIT_RESULT"),
        operator: text("OPERATOR"),
        message: text("MESSAGE"),
        job_result: text("JOB_RESULT"),
        user_unit: String::new(),
    };
    let manager = text("_SYSTEMD_UNIT");
    if !manager.starts_with("user@") {
        return Some(entry);
    }
    // Any user can send these, so they speak only of that user's manager.
    let Entry { at, time, id, unit_result, .. } = entry;
    let user_unit = Some(text("USER_UNIT")).filter(|it| !it.is_empty() && it.len() <= 255)?;
    let id =
        Some(id).filter(|id| [UNIT_STOPPING, UNIT_STOPPED].contains(&&**id)).unwrap_or_default();
    Some(Entry { at, time, id, unit: manager, unit_result, user_unit, ..Entry::default() })
}

/// The steps of one request, from its last back. Only those count: logind also logs key presses that
/// it ignores, and warnings of shutdowns that are then cancelled.
#[derive(Clone, Copy, PartialEq)]
enum Sought {
    /// logind's "System is powering down", or systemd's own line about a client.
    OrderToInit,
    /// That client may have been logind.
    LogindsOrder,
    /// logind's line from before it waited for inhibitors.
    Acceptance,
    Requester,
    Nothing,
}

impl Sought {
    fn max_lead(self) -> u64 {
        match self {
            Self::OrderToInit => MAX_LEAD_MS,
            Self::Acceptance => MAX_DELAY_MS,
            Self::LogindsOrder | Self::Requester | Self::Nothing => MAX_GAP_MS,
        }
    }
}

/// Takes entries from the newest back, and returns those from the request on, oldest first.
fn of_shutdown(newest_first: impl Iterator<Item = Entry>) -> Option<Vec<Entry>> {
    let mut newest_first = newest_first.take(MAX_ENTRIES);
    let mut entries = Vec::new();
    let mut started = loop {
        let entry = newest_first.next()?;
        let mark = (entry.unit == OUR_UNIT).then(|| (entry.id.clone(), entry.at));
        entries.push(entry);
        match mark {
            Some((id, at)) if id == UNIT_STOPPING => break at,
            Some((id, _)) if id == UNIT_STARTED => return None,
            _ => {}
        }
    };
    let mut sought = Sought::OrderToInit;
    for entry in newest_first {
        let is_stop_job =
            [UNIT_STOPPING, UNIT_STOPPED].contains(&&*entry.id) && entry.user_unit.is_empty();
        let is_within = |lead: u64| entry.at.saturating_add(lead) >= started;
        let is_ours = entry.unit == OUR_UNIT || entry.message.starts_with(DRY_RUN);
        let is_due_now = entry.id == SHUTDOWN_SCHEDULED && entry.message.contains(" now!");
        let next = match sought {
            _ if is_ours || !is_within(sought.max_lead()) => break,
            Sought::OrderToInit if entry.id == SHUTDOWN => Some(Sought::Acceptance),
            Sought::OrderToInit if client(&entry).is_some() => Some(Sought::LogindsOrder),
            Sought::OrderToInit if is_stop_job && is_within(MAX_GAP_MS) => Some(sought),
            Sought::LogindsOrder if entry.id == SHUTDOWN => Some(Sought::Acceptance),
            Sought::Acceptance
                if entry.id == SHUTDOWN || (entry.id == SHUTDOWN_SCHEDULED && !is_due_now) =>
            {
                break;
            }
            Sought::Acceptance if is_due_now || KEY_ACTIONS.contains(&&*entry.message) => {
                Some(Sought::Requester)
            }
            Sought::Acceptance | Sought::Requester
                if requester(&entry).is_some() && is_within(MAX_GAP_MS) =>
            {
                Some(Sought::Nothing)
            }
            _ => None,
        };
        if let Some(next) = next {
            (started, sought) = (started.min(entry.at), next);
        }
        entries.push(entry);
        if sought == Sought::Nothing {
            break;
        }
    }
    entries.retain(|entry| entry.at >= started);
    entries.reverse();
    entries.sort_by_key(|entry| entry.at);
    Some(entries)
}

/// logind names the user in its warning. A new systemd names the process that asks it directly:
/// `Reboot requested from client PID 7 ('systemctl')...`.
fn requester(entry: &Entry) -> Option<String> {
    match &*entry.id {
        POWER_KEY => return Some("the power key".into()),
        REBOOT_KEY => return Some("the reboot key".into()),
        SHUTDOWN_SCHEDULED if !entry.operator.is_empty() => {
            return Some(format!("{}, through logind", entry.operator));
        }
        _ => {}
    }
    client(entry)
}

fn client(entry: &Entry) -> Option<String> {
    let (what, who) = entry.message.split_once(" requested from client ")?;
    let is_shutdown = ["halt", "poweroff", "reboot", "kexec"].contains(&&*what.to_lowercase());
    is_shutdown.then(|| who.trim_end_matches('.').to_owned())
}

/// A user's unit is to blame from the start of its stop until it has stopped, or for good if it timed out.
fn blame(unit: &mut UnitStop, entry: &Entry) {
    let killed =
        entry.message.split_once(KILLING).and_then(|(_, rest)| rest.split_once(" with signal"));
    match (&*entry.id, killed) {
        (_, Some((process, _))) => unit.culprits.push(format!("process {process}")),
        (UNIT_STOPPING, _) => unit.culprits.push(entry.user_unit.clone()),
        (UNIT_STOPPED, _) => unit.culprits.retain(|name| *name != entry.user_unit),
        _ if entry.unit_result == "timeout" => {
            unit.culprits.insert(0, format!("{}, which timed out", entry.user_unit))
        }
        _ => {}
    }
}

fn summarise(entries: &[Entry], until: Option<u64>) -> Option<(Request, Services)> {
    let (first, last) = (entries.first()?, entries.last()?);
    let ended = until.unwrap_or(last.at);
    let mut units: Vec<UnitStop> = Vec::new();
    let mut reached = None;
    for entry in entries.iter().filter(|entry| !entry.unit.is_empty()) {
        let unit = units.iter_mut().rev().find(|unit| unit.name == entry.unit);
        match (&*entry.id, &*entry.unit_result, unit) {
            (_, _, unit) if !entry.user_unit.is_empty() || entry.message.contains(KILLING) => {
                unit.into_iter().for_each(|unit| blame(unit, entry));
            }
            (UNIT_STOPPING, _, _) => units.push(UnitStop {
                name: entry.unit.clone(),
                span: Span::between(entry.at, ended),
                result: StopResult::Unfinished,
                culprits: Vec::new(),
            }),
            (UNIT_STOPPED, _, Some(unit)) => {
                unit.span = Span::between(unit.span.started, entry.at);
                if unit.result == StopResult::Unfinished {
                    let has_failed = entry.job_result == "failed";
                    unit.result = if has_failed { StopResult::Failed } else { StopResult::Stopped };
                }
            }
            (_, "timeout", Some(unit)) => unit.result = StopResult::TimedOut,
            (_, result, Some(unit)) if !result.is_empty() => unit.result = StopResult::Failed,
            (UNIT_STARTED, _, _) if TARGETS.contains(&&*entry.unit) => {
                reached = Some(entry.unit.clone());
            }
            _ => {}
        }
    }
    let has_ended =
        |unit: &UnitStop| matches!(unit.result, StopResult::Stopped | StopResult::Failed);
    for unit in &mut units {
        let is_slow = !has_ended(unit) || unit.span.milliseconds >= SLOW_MS;
        unit.culprits.truncate(if is_slow { MAX_CULPRITS } else { 0 });
    }
    let is_failed_unmount =
        |unit: &UnitStop| unit.result == StopResult::Failed && unit.name.ends_with(".mount");
    units.sort_by_key(|unit| {
        (has_ended(unit) && !is_failed_unmount(unit), Reverse(unit.span.milliseconds))
    });
    units.truncate(MAX_UNITS);
    let request =
        Request { started: first.at, time: first.time, by: entries.iter().find_map(requester) };
    Some((request, Services { span: Span::between(first.at, ended), units, reached }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(at: u64, id: &str, unit: &str) -> Entry {
        Entry { at, id: id.into(), unit: unit.into(), ..Entry::default() }
    }

    fn says(at: u64, message: &str) -> Entry {
        Entry { at, message: message.into(), ..Entry::default() }
    }

    fn read(oldest_first: &[Entry]) -> Option<(Request, Services)> {
        summarise(&of_shutdown(oldest_first.iter().rev().cloned())?, None)
    }

    #[test]
    fn a_shutdown_runs_from_its_request_and_names_its_worst_units_first() {
        let (request, services) = read(&[
            job(1000, UNIT_STARTED, OUR_UNIT),
            says(2000, "reboot requested from client PID 3 ('refused')..."),
            says(48_000, "Reload requested from client PID 5 ('systemctl')..."),
            job(49_500, UNIT_STOPPING, "earlier.service"),
            says(50_000, "poweroff requested from client PID 7 ('systemctl') (unit a.scope)..."),
            job(50_100, UNIT_STOPPING, "stuck.service"),
            job(50_200, UNIT_STOPPING, OUR_UNIT),
            job(50_700, UNIT_STOPPED, OUR_UNIT),
            Entry { unit_result: "timeout".into(), ..job(75_100, "", "stuck.service") },
            job(75_100, UNIT_STOPPED, "stuck.service"),
            job(75_200, UNIT_STOPPING, "srv.mount"),
            job(75_300, UNIT_STARTED, "shutdown.target"),
        ])
        .unwrap();
        assert_eq!(request.by.unwrap(), "PID 7 ('systemctl') (unit a.scope)");
        assert_eq!(services.span, Span { started: 50_000, milliseconds: 25_300 });
        assert_eq!(services.reached.unwrap(), "shutdown.target");
        let units = services.units.iter().map(|it| (&*it.name, it.span.milliseconds, it.result));
        let expected = [
            ("stuck.service", 25_000, StopResult::TimedOut),
            ("srv.mount", 100, StopResult::Unfinished),
            (OUR_UNIT, 500, StopResult::Stopped),
        ];
        assert_eq!(Vec::from_iter(units), expected);
    }

    #[test]
    fn only_the_lines_of_the_request_that_was_carried_out_count() {
        let line =
            |at, id: &str, text| Entry { id: id.into(), operator: "root".into(), ..says(at, text) };
        let warning = |at| line(at, SHUTDOWN_SCHEDULED, "The system will power off at 12:00!");
        let now = |at| line(at, SHUTDOWN_SCHEDULED, "The system will power off now!");
        let key = |at| line(at, POWER_KEY, "Power key pressed short.");
        let started = |before: &[Entry]| {
            let end = [
                line(90_000, SHUTDOWN, "System is powering down."),
                job(90_300, UNIT_STOPPING, OUR_UNIT),
            ];
            read(&[before, &end].concat()).unwrap().0.started
        };
        assert_eq!(started(&[warning(74_000), warning(80_000), warning(86_000)]), 90_000);
        assert_eq!(started(&[key(74_000), key(80_000), key(86_000)]), 90_000);
        assert_eq!(started(&[now(85_000), says(85_001, DRY_RUN)]), 90_000);
        assert_eq!(started(&[key(86_000), now(89_900)]), 89_900);
        // An inhibitor has delayed these by 30 s.
        assert_eq!(started(&[warning(55_000), now(60_000), key(70_000)]), 60_000);
        assert_eq!(started(&[key(55_000), key(59_990), says(60_000, KEY_ACTIONS[0])]), 59_990);
    }

    #[test]
    fn the_users_unit_or_the_process_is_blamed_and_a_failed_unmount_has_failed() {
        let (manager, session) = ("user@1000.service", "session-2.scope");
        let of_user = |at, id, name: &str| Entry { user_unit: name.into(), ..job(at, id, manager) };
        let (_, services) = read(&[
            job(100, UNIT_STOPPING, OUR_UNIT),
            job(100, UNIT_STOPPING, manager),
            job(100, UNIT_STOPPING, session),
            of_user(200, UNIT_STOPPING, "quick.service"),
            of_user(200, UNIT_STOPPING, "sync.service"),
            of_user(300, UNIT_STOPPED, "quick.service"),
            Entry {
                unit: session.into(),
                ..says(90_100, "session-2.scope: Killing process 7 (vim) with signal SIGKILL.")
            },
            job(90_200, UNIT_STOPPED, session),
            job(120_100, UNIT_STOPPED, manager),
            job(120_200, UNIT_STOPPING, "srv.mount"),
            Entry { job_result: "failed".into(), ..job(120_300, UNIT_STOPPED, "srv.mount") },
        ])
        .unwrap();
        assert_eq!(
            (&*services.units[1].name, services.units[1].result),
            ("srv.mount", StopResult::Failed)
        );
        let names =
            Vec::from_iter(services.units[2..].iter().map(|it| it.name.clone() + &it.blame()));
        assert_eq!(
            names,
            [
                "user@1000.service, held up by sync.service",
                "session-2.scope, held up by process 7 (vim)"
            ]
        );
    }

    #[test]
    fn with_no_request_it_runs_from_the_first_stop_job_and_a_restart_is_none() {
        let mut entries = vec![
            job(5000, UNIT_STOPPING, "earlier.service"),
            job(9000, UNIT_STOPPED, "timers.target"),
            job(9400, UNIT_STOPPING, OUR_UNIT),
        ];
        assert_eq!(read(&entries).unwrap().0, Request { started: 9000, time: 0, by: None });
        entries.push(job(9900, UNIT_STARTED, OUR_UNIT));
        assert_eq!(read(&entries), None);
    }

    #[test]
    fn any_fields_in_any_order_give_spans_within_the_shutdown() {
        let mut random = fastrand::Rng::with_seed(9);
        let mut count = 0;
        for _ in 0..500 {
            let mut entry = || {
                let mut pick = |choices: &[&str]| Value::from(*random.choice(choices).unwrap());
                let times = ["0", "1000000", "2500000", "18446744073709551615", "x"];
                let fields = serde_json::json!({
                    "__REALTIME_TIMESTAMP": pick(&times),
                    "__MONOTONIC_TIMESTAMP": pick(&times),
                    "_SOURCE_REALTIME_TIMESTAMP": pick(&times),
                    "MESSAGE_ID": pick(&[UNIT_STOPPING, UNIT_STOPPED, POWER_KEY, ""]),
                    "UNIT": pick(&[OUR_UNIT, "a\x1b.service", ""]),
                    "UNIT_RESULT": pick(&["timeout", "", "", ""]),
                    "MESSAGE": [27, 255],
                });
                parse(fields.to_string().as_bytes())
            };
            let entries: Vec<_> = (0..12).filter_map(|_| entry()).collect();
            let Some((_, Services { span, units, .. })) = read(&entries) else { continue };
            for unit in units {
                assert!(span.started <= unit.span.started && unit.span.ended() <= span.ended());
                assert!(!unit.name.contains(char::is_control));
                count += 1;
            }
        }
        assert!(count > 100, "{count}");
    }
}
