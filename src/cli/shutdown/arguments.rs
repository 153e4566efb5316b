//! The command line of `shutdown`, and what it asks for.

use super::foreign::{ForeignOptions, NO_RUN_LEVELS};
use super::words::has_typographic_dash;
use crate::init::ShutdownKind;
use crate::options::{Dialect, parse_duration};
use crate::schedule::{Flags, MAX_MESSAGE_BYTES, When};
use crate::text::{escape, show};
use anyhow::{Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

/// Warn those who are logged in, wait, and then have the init shut the machine down
///
/// It waits in the foreground, or in the linux dialect in the background. Logins are refused for the
/// last five minutes. An option counts wherever it stands, and `--` ends the options.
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

    /// Halt, or in the linux dialect power off. -H, -P and -r outrank it
    #[arg(short = 'h')]
    halt_or_poweroff: bool,

    /// Reboot
    #[arg(short, long)]
    reboot: bool,

    /// Reboot through the firmware, never by kexec
    #[arg(long)]
    powercycle: bool,

    /// With a time, --powercycle; with no operand, or in the linux dialect, --cancel
    #[arg(short = 'c')]
    powercycle_or_cancel: bool,

    /// Wait this long: now, MINUTES or HOURS:MINUTES
    #[arg(short, long, value_name = "PERIOD", allow_negative_numbers = true)]
    grace_period: Option<OsString>,

    /// Be off this long after the init is asked. With 10s or less, services are not asked to stop
    #[arg(long, value_name = "TIME", value_parser = parse_deadline)]
    pub(super) deadline: Option<Duration>,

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

    /// Whose meanings to follow, whatever rd.shutdown.dialect says
    #[arg(long, value_parser = dialect_parser())]
    pub(super) dialect: Option<Dialect>,

    /// Print each step
    #[arg(short, long)]
    verbose: bool,

    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: (),

    /// The time, unless -g gives it: now, +MINUTES, HH:MM or [[[[CC]YY]MM]DD]HHMM. Then the message
    #[arg(value_name = "OPERAND", allow_negative_numbers = true)]
    operands: Vec<OsString>,

    #[command(flatten)]
    pub(super) foreign: ForeignOptions,
}

pub(in crate::cli) fn parse_deadline(text: &str) -> Result<Duration, &'static str> {
    let length = parse_duration(text.as_bytes()).filter(|length| !length.is_zero());
    length.ok_or("it takes a time above 0 and of at most 30 days, such as 30s or 2min")
}

fn dialect_parser() -> impl TypedValueParser<Value = Dialect> {
    PossibleValuesParser::new(["bsd", "linux"])
        .map(|name| if name == "linux" { Dialect::Linux } else { Dialect::Bsd })
}

#[derive(Debug, PartialEq)]
pub enum Request {
    Schedule { kind: ShutdownKind, when: When, message: String, flags: Flags, dry_run: bool },
    Cancel { message: String, no_wall: bool },
    Show,
}

impl Arguments {
    /// Every error is one of usage.
    pub fn request(&self, now: Timestamp, zone: &TimeZone, dialect: Dialect) -> Result<Request> {
        self.foreign.check(dialect)?;
        if let Some(word) = self.operands.iter().find(|word| has_typographic_dash(word)) {
            let advice = "write - or -- for an option, or quote the whole message";
            bail!("'{}' begins with a typographic dash: {advice}", show(word));
        }
        let operands: Vec<_> = self.operands.iter().map(|operand| operand.as_bytes()).collect();
        let has_no_time = operands.is_empty() && self.grace_period.is_none();
        let c_cancels = self.powercycle_or_cancel && (has_no_time || dialect == Dialect::Linux);
        let kinds = self.kinds(c_cancels, dialect)?;
        let schedules = !kinds.is_empty()
            || self.grace_period.is_some()
            || self.kick_off
            || self.dry_run
            || self.deadline.is_some();
        if self.show {
            let is_alone = !(schedules || self.cancel || c_cancels) && operands.is_empty();
            ensure!(is_alone, "--show takes no action, time or message");
            return Ok(Request::Show);
        }
        if self.cancel || c_cancels {
            let name = match dialect {
                _ if self.cancel => "--cancel",
                Dialect::Bsd => "-c with no time",
                Dialect::Linux => "-c",
            };
            ensure!(
                !schedules,
                "{name} cancels, and goes with no action, -g, -k, --deadline or --dry-run"
            );
            return Ok(Request::Cancel { message: message(&operands)?, no_wall: self.no_wall });
        }
        if let [first, second, ..] = kinds[..] {
            bail!("choose one action: {first} or {second}");
        }
        let (when, words) = match (&self.grace_period, &operands[..]) {
            (Some(_), [word]) if is_run_level(word) => bail!("'{}': {NO_RUN_LEVELS}", escape(word)),
            (Some(period), words) => {
                // sysvinit's -g takes +MINUTES.
                let period = period.as_bytes();
                let unsigned = period.strip_prefix(b"+").filter(|_| dialect == Dialect::Linux);
                (When::of_period(unsigned.unwrap_or(period))?, words)
            }
            (None, [time, words @ ..]) => match When::of_time(time, now, zone, dialect) {
                Some(when) => (when?, words),
                None => bail!(self.why_no_time(time, dialect)),
            },
            (None, words @ []) if dialect == Dialect::Linux => (When::IN_A_MINUTE, words),
            (None, []) => bail!("say when: {}, or -g PERIOD", When::forms(dialect)),
        };
        let Self { kick_off: only_warn, no_wall, verbose, dry_run, .. } = *self;
        let kind = kinds.first().copied().unwrap_or(ShutdownKind::Poweroff);
        let flags = Flags { only_warn, no_wall, verbose, deadline: self.deadline };
        Ok(Request::Schedule { kind, when, message: message(words)?, flags, dry_run })
    }

    fn kinds(&self, c_cancels: bool, dialect: Dialect) -> Result<Vec<ShutdownKind>> {
        use ShutdownKind::{Halt, Powercycle, Poweroff, Reboot};
        // qemu-guest-agent always passes -h, and then one of these three for what it means.
        let is_outranked = self.halt || self.poweroff || self.reboot;
        let of_h = if dialect == Dialect::Linux { Poweroff } else { Halt };
        let implied = [
            (self.halt_or_poweroff && !is_outranked).then_some(of_h),
            // For sysvinit, run level 0 with -H is a halt.
            self.foreign.kind()?.filter(|kind| !(*kind == Poweroff && self.halt)),
        ];
        let choices = [
            (self.halt, Halt),
            (self.poweroff, Poweroff),
            (self.reboot, Reboot),
            (self.powercycle || (self.powercycle_or_cancel && !c_cancels), Powercycle),
        ];
        let given = choices.into_iter().filter(|(is, kind)| *is || implied.contains(&Some(*kind)));
        Ok(given.map(|(_, kind)| kind).collect())
    }

    fn why_no_time(&self, operand: &[u8], dialect: Dialect) -> String {
        let mut advice = Vec::new();
        if is_run_level(operand) {
            advice.push(NO_RUN_LEVELS.to_owned());
        }
        advice.push(format!("write {}", When::forms(dialect)));
        if self.powercycle_or_cancel {
            advice.push("`-c TIME` power-cycles, and `--cancel MESSAGE` cancels".into());
        }
        format!("'{}' is no time: {}", escape(operand), advice.join("; "))
    }
}

fn is_run_level(word: &[u8]) -> bool {
    matches!(word, b"su" | b"single" | [b'0'..=b'6' | b's' | b'S'])
}

fn message(words: &[&[u8]]) -> Result<String> {
    let text = words.join(&b' ');
    let lines: Vec<_> = text.split(|&byte| byte == b'\n').map(escape).collect();
    let text = lines.join("\n");
    ensure!(
        text.len() <= MAX_MESSAGE_BYTES,
        "the message is longer than {MAX_MESSAGE_BYTES} bytes"
    );
    Ok(text)
}
