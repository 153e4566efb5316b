//! Every option: its name, its meaning, and what it sets. The manual is checked against this.

use super::values::{choose, parse_duration, parse_limit, parse_switch};
use super::{OnFailure, Options, ReportPlace, Root};
use crate::action::Action;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

pub struct Definition {
    pub name: &'static str,
    /// What follows the name in a synopsis: `=TIME`.
    pub argument: &'static str,
    pub default: &'static str,
    pub meaning: &'static str,
    /// Completes "it takes …" in a warning.
    pub(super) expected: &'static str,
    /// `None` for a bad value, which must change nothing.
    pub(super) apply: fn(&mut Options, Option<&[u8]>) -> Option<()>,
}

const TIME: &str = "a time of at most 30 days, such as 90, 90s or 2min";
const SWITCH: &str = "1, yes, on, 0, no, off, or no value";

pub const DEFINITIONS: &[Definition] = &[
    Definition {
        name: "rd.shutdown.timeout",
        argument: "=TIME",
        default: "120s",
        meaning: "All waiting on stuck storage together, in the engine and the stage. \
                  0 waits for ever.",
        expected: TIME,
        apply: |options, value| parse_limit(value?).map(|it| options.total_timeout = it),
    },
    Definition {
        name: "rd.shutdown.timeout.umount",
        argument: "=TIME",
        default: "30s",
        meaning: "How long one operation may make no progress. 0 waits for ever.",
        expected: TIME,
        apply: |options, value| parse_limit(value?).map(|it| options.operation_timeout = it),
    },
    Definition {
        name: "rd.shutdown.timeout.hook",
        argument: "=TIME",
        default: "90s",
        meaning: "How long one hook may run, unless its module states a limit of its own. \
                  0 waits for ever.",
        expected: TIME,
        apply: |options, value| parse_limit(value?).map(|it| options.hook_timeout = it),
    },
    Definition {
        name: "rd.shutdown.timeout.kill",
        argument: "=TIME",
        default: "what the init passed",
        meaning: "How long the engine waits between SIGTERM and SIGKILL. 0 does not wait.",
        expected: TIME,
        apply: |options, value| parse_duration(value?).map(|it| options.kill_timeout = Some(it)),
    },
    Definition {
        name: "rd.shutdown.root",
        argument: "=image|minimal",
        default: "image",
        meaning: "Unpack the image that booted, or use only the minimal root and the hook modules.",
        expected: "image or minimal",
        apply: |options, value| {
            let roots = [("image", Root::Image), ("minimal", Root::Minimal)];
            choose(value?, roots).map(|it| options.root = it)
        },
    },
    Definition {
        name: "rd.shutdown.onfailure",
        argument: "=stay|minimal",
        default: "stay",
        meaning: "After a failed unpack: do not pivot, or pivot into the minimal root.",
        expected: "stay or minimal",
        apply: |options, value| {
            let answers = [("stay", OnFailure::Stay), ("minimal", OnFailure::Minimal)];
            choose(value?, answers).map(|it| options.on_failure = it)
        },
    },
    Definition {
        name: "rd.shutdown.report",
        argument: "=auto|off|efi|DIR",
        default: "auto",
        meaning: "Where the report waits for the next boot: on /boot or the ESP if that is a plain \
                  partition, nowhere, in an EFI variable, or in a directory.",
        expected: "auto, off, efi or an absolute path",
        apply: |options, value| parse_report_place(value?).map(|it| options.report = it),
    },
    Definition {
        name: "rd.break",
        argument: "=pre-shutdown|shutdown",
        default: "none",
        meaning: "Open a shell on the console before or after the teardown. May be given twice.",
        expected: "pre-shutdown or shutdown",
        apply: apply_break,
    },
    Definition {
        name: "rd.shell",
        argument: "[=0|1]",
        default: "on only with rd.break",
        meaning: "Open a shell when the final action fails. 0 forbids every shell.",
        expected: SWITCH,
        apply: |options, value| parse_switch(value).map(|it| options.shell = Some(it)),
    },
    Definition {
        name: "rd.emergency",
        argument: "=reboot|poweroff|halt",
        default: "none",
        meaning: "What to do at a break point where rd.shell=0 forbids the shell.",
        expected: "reboot, poweroff or halt",
        apply: |options, value| {
            let actions = [Action::Reboot, Action::Poweroff, Action::Halt];
            choose(value?, actions.map(|it| (it.verb(), it))).map(|it| options.emergency = Some(it))
        },
    },
    Definition {
        name: "rd.ctty",
        argument: "=DEVICE",
        default: "the console",
        meaning: "The terminal of the shell.",
        expected: "a terminal such as ttyS0 or /dev/tty1",
        apply: |options, value| {
            let device = value.filter(|it| !it.is_empty() && !it.contains(&0));
            device.map(|it| options.ctty = Some(OsStr::from_bytes(it).into()))
        },
    },
    Definition {
        name: "rd.debug",
        argument: "[=0|1]",
        default: "0",
        meaning: "Log every step.",
        expected: SWITCH,
        apply: |options, value| parse_switch(value).map(|it| options.debug = it),
    },
];

pub fn find(key: &[u8]) -> Option<&'static Definition> {
    DEFINITIONS.iter().find(|definition| key.eq_ignore_ascii_case(definition.name.as_bytes()))
}

/// The option that an unknown `key` most likely stands for.
pub fn nearest(key: &[u8]) -> Option<&'static str> {
    let key = key.to_ascii_lowercase();
    let names = || DEFINITIONS.iter().map(|definition| definition.name);
    let without_prefix = |name: &&str| name.as_bytes().ends_with(&[b".", &key[..]].concat());
    names().find(without_prefix).or_else(|| {
        let name = names().min_by_key(|name| distance(&key, name))?;
        (key.starts_with(b"rd.shutdown") || distance(&key, name) <= name.len() / 3).then_some(name)
    })
}

/// Whether `key` is so close to one of our own names that nobody else can have meant it.
pub fn is_slip_for(key: &[u8], name: &str) -> bool {
    name.starts_with("rd.shutdown") && distance(key, name) <= 3
}

fn parse_report_place(value: &[u8]) -> Option<ReportPlace> {
    if value.starts_with(b"/") && !value.contains(&0) {
        return Some(ReportPlace::Directory(OsStr::from_bytes(value).into()));
    }
    let places =
        [("auto", ReportPlace::Auto), ("off", ReportPlace::Off), ("efi", ReportPlace::Efi)];
    choose(value, places)
}

/// Other break points are dracut's, at boot; only a near miss of ours is a bad value.
fn apply_break(options: &mut Options, value: Option<&[u8]>) -> Option<()> {
    let points = || value.unwrap_or_default().split(|&byte| byte == b',');
    let distances = |name| points().map(move |point| distance(point, name));
    let mut closest = points().map(|it| distance(it, "pre-shutdown").min(distance(it, "shutdown")));
    if closest.any(|distance| matches!(distance, 1 | 2)) {
        return None;
    }
    options.break_pre_shutdown |= distances("pre-shutdown").any(|distance| distance == 0);
    options.break_shutdown |= distances("shutdown").any(|distance| distance == 0);
    Some(())
}

/// How many letters must be added, dropped or replaced to turn `typed` into `name`.
fn distance(typed: &[u8], name: &str) -> usize {
    let mut row: Vec<usize> = (0..=name.len()).collect();
    for letter in typed.iter().take(64) {
        let mut diagonal = row[0];
        row[0] += 1;
        for (index, wanted) in name.bytes().enumerate() {
            let replaced = diagonal + usize::from(letter.to_ascii_lowercase() != wanted);
            diagonal = row[index + 1];
            row[index + 1] = replaced.min(diagonal + 1).min(row[index] + 1);
        }
    }
    row[name.len()]
}
