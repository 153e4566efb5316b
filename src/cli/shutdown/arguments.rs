//! The command line of `shutdown`, and what it asks for.

use crate::inits::Change;
use crate::schedule::{LONGEST_MESSAGE, Manner, When};
use crate::text::escape;
use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

const TIMES: &str = "now, +MINUTES, HH:MM or [[[[CC]YY]MM]DD]HHMM";
const NO_RUN_LEVELS: &str = "there are no run levels and no single-user mode here";

/// Warn those who are logged in, wait, and then have the init shut the machine down
///
/// It waits in the foreground. Logins are refused for the last five minutes.
#[derive(clap::Parser)]
#[command(name = "shutdown", version, args_override_self = true, disable_help_flag = true)]
#[command(override_usage = "shutdown [OPTIONS] {-g PERIOD | TIME} [MESSAGE]...\n       \
    shutdown --cancel [MESSAGE]...\n       shutdown --show")]
#[command(after_help = "Examples:\n  shutdown -r +10 New kernel\n  shutdown -g 1:30\n  \
    shutdown --dry-run 23:00")]
pub struct Arguments {
    /// Power off (the default)
    #[arg(short = 'P', visible_short_alias = 'p', long)]
    poweroff: bool,

    /// Halt, and leave the power on
    #[arg(short = 'H', long)]
    halt: bool,

    /// Halt; with -P, power off
    #[arg(short = 'h')]
    halt_unless_poweroff: bool,

    /// Reboot
    #[arg(short, long)]
    reboot: bool,

    /// Reboot through the firmware, never by kexec
    #[arg(long)]
    powercycle: bool,

    /// With a time, --powercycle; with no operand, --cancel
    #[arg(short = 'c')]
    powercycle_or_cancel: bool,

    /// Wait this long: now, MINUTES or HOURS:MINUTES
    #[arg(short, long, value_name = "PERIOD", allow_hyphen_values = true)]
    grace_period: Option<OsString>,

    /// Send the warnings, and change nothing
    #[arg(short, long)]
    kick_off: bool,

    /// Send no warnings
    #[arg(long)]
    no_wall: bool,

    /// Print the action, its time and the time of each warning, and do nothing
    #[arg(long)]
    dry_run: bool,

    /// Cancel the pending shutdown
    #[arg(long)]
    cancel: bool,

    /// Print the pending shutdown
    #[arg(long)]
    show: bool,

    /// Print each step
    #[arg(short, long)]
    verbose: bool,

    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: (),

    /// The time, unless -g gives it: now, +MINUTES, HH:MM (today) or [[[[CC]YY]MM]DD]HHMM. Then the message
    #[arg(value_name = "OPERAND", trailing_var_arg = true)]
    operands: Vec<OsString>,

    #[command(flatten)]
    of_others: OptionsOfOthers,
}

/// What other systems' `shutdown` takes. All but `-o` are known only to say why they are refused.
#[derive(clap::Args)]
#[command(about = None, long_about = None)]
struct OptionsOfOthers {
    #[arg(short = 'o', hide = true)]
    _without_init: bool,
    #[arg(short = 'y', hide = true)]
    confirm: bool,
    #[arg(short = 'f', hide = true)]
    skip_fsck: bool,
    #[arg(short = 'F', hide = true)]
    force_fsck: bool,
    #[arg(short = 'n', hide = true)]
    no_sync: bool,
    #[arg(short = 'd', hide = true)]
    dump: bool,
    #[arg(short = 't', hide = true, num_args = 0..=1)]
    kill_delay: Option<Vec<OsString>>,
    #[arg(short = 'i', hide = true, num_args = 0..=1)]
    run_level: Option<Vec<OsString>>,
}

impl OptionsOfOthers {
    fn refuse(&self) -> Result<()> {
        let reasons = [
            (self.confirm, 'y', "no question is asked, so there is none to answer"),
            (self.skip_fsck, 'f', "no flag file is written; boot with fsck.mode=skip"),
            (self.force_fsck, 'F', "no flag file is written; boot with fsck.mode=force"),
            (self.no_sync, 'n', "neither the init nor the sync of the disks can be bypassed"),
            (self.dump, 'd', "a shutdown makes no kernel dump"),
            (self.kill_delay.is_some(), 't', "the init decides how long processes get to end"),
            (self.run_level.is_some(), 'i', NO_RUN_LEVELS),
        ];
        match reasons.into_iter().find(|(is_given, ..)| *is_given) {
            Some((_, letter, reason)) => bail!("-{letter} is not supported: {reason}"),
            None => Ok(()),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Request {
    Schedule { change: Change, when: When, message: String, manner: Manner, dry_run: bool },
    Cancel { message: String, no_wall: bool },
    Show,
}

impl Arguments {
    /// Every error is one of usage.
    pub fn request(&self, now: Timestamp, zone: &TimeZone) -> Result<Request> {
        self.of_others.refuse()?;
        let operands: Vec<_> = self.operands.iter().map(|operand| operand.as_bytes()).collect();
        let is_lone_c =
            self.powercycle_or_cancel && operands.is_empty() && self.grace_period.is_none();
        let changes = self.changes(is_lone_c);
        let schedules =
            !changes.is_empty() || self.grace_period.is_some() || self.kick_off || self.dry_run;
        if self.show {
            let is_alone = !(schedules || self.cancel || is_lone_c) && operands.is_empty();
            ensure!(is_alone, "--show takes no action, time or message");
            return Ok(Request::Show);
        }
        if self.cancel || is_lone_c {
            let name = if self.cancel { "--cancel" } else { "-c with no time" };
            ensure!(!schedules, "{name} cancels, and goes with no action, -g, -k or --dry-run");
            return Ok(Request::Cancel { message: message(&operands)?, no_wall: self.no_wall });
        }
        if let [first, second, ..] = changes[..] {
            bail!("choose one action: {first} or {second}");
        }
        let (when, words) = match (&self.grace_period, &operands[..]) {
            (Some(_), [word]) if is_run_level(word) => bail!("'{}': {NO_RUN_LEVELS}", escape(word)),
            (Some(period), words) => (When::of_period(period.as_bytes())?, words),
            (None, [time, words @ ..]) => match When::of_time(time, now, zone) {
                Some(when) => (when?, words),
                None => bail!(self.why_no_time(time)),
            },
            (None, []) => bail!("say when: {TIMES}, or -g PERIOD"),
        };
        let Self { kick_off: only_warn, no_wall, verbose, dry_run, .. } = *self;
        let change = changes.first().copied().unwrap_or(Change::Poweroff);
        let manner = Manner { only_warn, no_wall, verbose };
        Ok(Request::Schedule { change, when, message: message(words)?, manner, dry_run })
    }

    fn changes(&self, c_cancels: bool) -> Vec<Change> {
        // sysvinit's own poweroff runs `shutdown -h -P now`.
        let choices = [
            (self.halt || (self.halt_unless_poweroff && !self.poweroff), Change::Halt),
            (self.poweroff, Change::Poweroff),
            (self.reboot, Change::Reboot),
            (self.powercycle || (self.powercycle_or_cancel && !c_cancels), Change::Powercycle),
        ];
        choices.into_iter().filter_map(|(is_given, change)| is_given.then_some(change)).collect()
    }

    fn why_no_time(&self, operand: &[u8]) -> String {
        let text = escape(operand);
        let mut advice = Vec::new();
        if is_run_level(operand) {
            advice.push(NO_RUN_LEVELS.to_owned());
        }
        advice.push(match operand.len() {
            1..=3 if operand.iter().all(u8::is_ascii_digit) => {
                format!("for minutes, write +{text}")
            }
            _ => format!("write {TIMES}"),
        });
        if self.powercycle_or_cancel {
            advice.push("`-c TIME` power-cycles, and `--cancel MESSAGE` cancels".into());
        }
        format!("'{text}' is no time: {}", advice.join("; "))
    }
}

fn is_run_level(word: &[u8]) -> bool {
    matches!(word, b"su" | b"single" | [b'0'..=b'6' | b's' | b'S'])
}

fn message(words: &[&[u8]]) -> Result<String> {
    let text = words.join(&b' ');
    let lines: Vec<_> = text.split(|&byte| byte == b'\n').map(escape).collect();
    let text = lines.join("\n");
    ensure!(text.len() <= LONGEST_MESSAGE, "the message is longer than {LONGEST_MESSAGE} bytes");
    Ok(text)
}
