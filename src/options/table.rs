//! Every option: its name, its meaning, and what it sets. The manual is checked against this.

use super::values::{choose, parse_duration, parse_limit, parse_switch};
use super::{Dialect, OnFailure, Options, Pivot, ReportStore, Root};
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

pub(super) fn takes_a_time(name: &[u8]) -> bool {
    DEFINITIONS
        .iter()
        .any(|it| it.expected == TIME && it.name.as_bytes().eq_ignore_ascii_case(name))
}

pub const DEFINITIONS: &[Definition] = &[
    Definition {
        name: "rd.shutdown.timeout",
        argument: "=TIME",
        default: "120s",
        meaning: "All waiting on stuck storage together, in the engine and the stage. Waiting for \
                  data or for a process counts only if you set this. 0 sets no total.",
        expected: TIME,
        apply: |options, value| {
            (options.total_timeout, options.total_timeout_is_set) = (parse_limit(value?)?, true);
            Some(())
        },
    },
    Definition {
        name: "rd.shutdown.timeout.data",
        argument: "=TIME",
        default: "10min",
        meaning: "How long unwritten data waits for storage that is silent or away. The default is \
                  for the cases in which systemd alone would wait longer. With 0, only a total \
                  that you set ends the wait.",
        expected: TIME,
        apply: |options, value| {
            (options.data_timeout, options.data_timeout_is_set) = (parse_limit(value?)?, true);
            Some(())
        },
    },
    Definition {
        name: "rd.shutdown.timeout.umount",
        argument: "=TIME",
        default: "30s",
        meaning: "How long one operation may make no progress. If you set it, it also ends the \
                  wait for network storage that is away. 0 leaves that to the other timeouts.",
        expected: TIME,
        apply: |options, value| {
            (options.operation_timeout, options.operation_timeout_is_set) =
                (parse_limit(value?)?, true);
            Some(())
        },
    },
    Definition {
        name: "rd.shutdown.timeout.hook",
        argument: "=TIME",
        default: "90s",
        meaning: "How long one hook may run, unless its module states a limit of its own. The \
                  default counts from its last write. 0 waits for ever.",
        expected: TIME,
        apply: |options, value| {
            (options.hook_timeout, options.hook_timeout_is_set) = (parse_limit(value?)?, true);
            Some(())
        },
    },
    Definition {
        name: "rd.shutdown.timeout.kill",
        argument: "=TIME",
        default: "what the init passed",
        meaning: "How long a process gets between SIGTERM and SIGKILL. 0 does not wait.",
        expected: TIME,
        apply: |options, value| parse_duration(value?).map(|it| options.kill_timeout = Some(it)),
    },
    Definition {
        name: "rd.shutdown.deadline",
        argument: "=TIME",
        default: "off",
        meaning: "From the request to the power off, services included. It outranks every timeout. \
                  0 sets none.",
        expected: TIME,
        apply: |options, value| {
            let off = choose(value?, [("off", None)]);
            off.or_else(|| parse_limit(value?)).map(|it| options.deadline = it)
        },
    },
    Definition {
        name: "rd.shutdown.wipe",
        argument: "[=0|1]",
        default: "0",
        meaning: "Clear RAM once the storage is released.",
        expected: SWITCH,
        apply: |options, value| parse_switch(value).map(|it| options.wipe = it),
    },
    Definition {
        name: "rd.shutdown.pivot",
        argument: "=auto|always|never",
        default: "auto",
        meaning: "Whether to pivot: if the storage or a hook needs it, always, or never.",
        expected: "auto, always or never",
        apply: |options, value| {
            let answers =
                [("auto", Pivot::Auto), ("always", Pivot::Always), ("never", Pivot::Never)];
            choose(value?, answers).map(|it| options.pivot = it)
        },
    },
    Definition {
        name: "rd.shutdown.root",
        argument: "=auto|image|minimal",
        default: "auto",
        meaning: "Unpack the image that booted, or use only the minimal root and the host's hooks. \
                  auto unpacks it if .need_shutdown or a debug shell asks for it.",
        expected: "auto, image or minimal",
        apply: |options, value| {
            let roots = [("auto", Root::Auto), ("image", Root::Image), ("minimal", Root::Minimal)];
            choose(value?, roots).map(|it| options.root = it)
        },
    },
    Definition {
        name: "rd.shutdown.onfailure",
        argument: "=auto|stay|minimal",
        default: "auto",
        meaning: "After a failed unpack: do not pivot, or pivot into the minimal root. auto pivots \
                  if that is wanted for another reason than .need_shutdown.",
        expected: "auto, stay or minimal",
        apply: |options, value| {
            let answers = [
                ("auto", OnFailure::Auto),
                ("stay", OnFailure::Stay),
                ("minimal", OnFailure::Minimal),
            ];
            choose(value?, answers).map(|it| options.on_failure = it)
        },
    },
    Definition {
        name: "rd.shutdown.report",
        argument: "=auto|off|efi|DIR",
        default: "auto",
        meaning: "Where the report is stored for the next boot: on /boot or the ESP if that is a plain \
                  partition, nowhere, in an EFI variable, or in a directory.",
        expected: "auto, off, efi or an absolute path",
        apply: |options, value| parse_report_store(value?).map(|it| options.report = it),
    },
    Definition {
        name: "rd.shutdown.dialect",
        argument: "=bsd|linux",
        default: "bsd",
        meaning: "Whose meanings the shutdown command has: those of BSD and System 5, or of Linux.",
        expected: "bsd or linux",
        apply: |options, value| {
            let dialects = [("bsd", Dialect::Bsd), ("linux", Dialect::Linux)];
            choose(value?, dialects).map(|it| options.dialect = it)
        },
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

fn parse_report_store(value: &[u8]) -> Option<ReportStore> {
    if value.starts_with(b"/") && !value.contains(&0) {
        return Some(ReportStore::Directory(OsStr::from_bytes(value).into()));
    }
    let places =
        [("auto", ReportStore::Auto), ("off", ReportStore::Off), ("efi", ReportStore::Efi)];
    choose(value, places)
}

/// dracut's, which stop the boot. With no value, `rd.break` is one of these too.
const BOOT_BREAK_POINTS: [&str; 8] = [
    "cmdline",
    "pre-udev",
    "pre-trigger",
    "initqueue",
    "pre-mount",
    "mount",
    "pre-pivot",
    "cleanup",
];

pub fn breaks_only_at_boot(value: Option<&[u8]>) -> bool {
    value.is_none_or(|value| value.split(|&byte| byte == b',').all(is_boot_break_point))
}

fn is_boot_break_point(point: &[u8]) -> bool {
    BOOT_BREAK_POINTS.iter().any(|name| name.as_bytes() == point)
}

fn apply_break(options: &mut Options, value: Option<&[u8]>) -> Option<()> {
    let ours = value?.split(|&byte| byte == b',').filter(|point| !is_boot_break_point(point));
    let is_early = ours.map(|point| choose(point, [("pre-shutdown", true), ("shutdown", false)]));
    let is_early: Vec<bool> = is_early.collect::<Option<_>>()?;
    options.break_pre_shutdown |= is_early.contains(&true);
    options.break_shutdown |= is_early.contains(&false);
    Some(())
}

/// How many letters must be added, dropped or replaced to turn `typed` into `name`.
fn distance(typed: &[u8], name: &str) -> usize {
    // A file of junk can be one long word.
    let typed = String::from_utf8_lossy(&typed[..typed.len().min(64)]);
    strsim::levenshtein(&typed.to_ascii_lowercase(), name)
}
