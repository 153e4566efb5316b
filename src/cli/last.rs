//! `pivotdown last`

use super::page::{Page, Tone};
use crate::records::{self, Entry, History, KEPT, Reason, Record, State, Verdict};
use crate::report::{HookResult, Keys};
use anyhow::Result;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

const MOST_NAMES_IN_SUMMARY: usize = 4;

/// Show the report of the previous shutdown
///
/// With no report it says why, and the status is 1. Only root may read reports, since they hold
/// what hooks printed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown last --list\n  pivotdown last 3")]
pub struct Arguments {
    /// Show an earlier one: 1 is the previous shutdown, 2 the one before
    #[arg(value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=KEPT as i64))]
    number: u8,

    /// List all that are kept, one a line
    #[arg(long, conflicts_with = "number")]
    list: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Read the reports of the system that is mounted here
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

#[derive(Serialize)]
struct Shutdown {
    number: usize,
    boot: Option<String>,
    booted: Option<i64>,
    verdict: Option<Verdict>,
    report: Option<Record>,
    missing: Option<Missing>,
}

#[derive(Serialize)]
struct Missing {
    reason: Reason,
    cause: String,
}

#[derive(Serialize)]
struct List {
    shutdowns: Vec<Shutdown>,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let root = arguments.root.as_deref().unwrap_or(Path::new("/"));
    anyhow::ensure!(root.is_dir(), "{} is not a folder", crate::text::show(root));
    let entries = History::under(root).before(&records::this_boot()?)?;
    let mut shutdowns: Vec<_> = (1..).zip(entries).map(Shutdown::new).collect();
    let mut page = Page::new();
    if arguments.list {
        if arguments.json {
            page.json(List { shutdowns })?
        } else {
            list(&shutdowns, &mut page)
        }
        page.print()?;
        return Ok(ExitCode::SUCCESS);
    }
    let number = usize::from(arguments.number);
    let shutdown = match shutdowns.len() {
        0 => Shutdown::without_report(number, Reason::NotRecorded, NONE_RECORDED.into()),
        kept if kept < number => Shutdown::without_report(
            number,
            Reason::NotRecorded,
            format!("the oldest that is kept is number {kept}"),
        ),
        _ => shutdowns.swap_remove(number - 1),
    };
    match (&shutdown.report, &shutdown.missing) {
        _ if arguments.json => page.json(&shutdown)?,
        (Some(record), _) => describe(record, &mut page),
        (_, Some(missing)) => page.line(Tone::Doubtful, &format!("No report: {}.", missing.cause)),
        (None, None) => {}
    }
    page.print()?;
    Ok(if shutdown.report.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

const NONE_RECORDED: &str = "no shutdown has been recorded since pivotdown was installed";

impl Shutdown {
    fn new((number, entry): (usize, Result<Entry>)) -> Self {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                return Self::without_report(number, Reason::Unreadable, format!("{error:#}"));
            }
        };
        let shutdown = match entry.state {
            State::Reported(record) => Self {
                number,
                boot: None,
                booted: None,
                verdict: Some(record.verdict()),
                report: Some(record),
                missing: None,
            },
            State::Missing { reason, cause } => Self::without_report(number, reason, cause),
            State::Awaited(_) => {
                let cause = "it has not been collected; `pivotdown collect` does that at boot";
                Self::without_report(number, Reason::NotCollected, cause.into())
            }
        };
        Self { boot: Some(entry.boot), booted: Some(entry.booted), ..shutdown }
    }

    fn without_report(number: usize, reason: Reason, cause: String) -> Self {
        let missing = Some(Missing { reason, cause });
        Self { number, boot: None, booted: None, verdict: None, report: None, missing }
    }
}

fn list(shutdowns: &[Shutdown], page: &mut Page) {
    if shutdowns.is_empty() {
        return page.line(Tone::Plain, &format!("No report: {NONE_RECORDED}."));
    }
    let row = |shutdown: &Shutdown| {
        let record = shutdown.report.as_ref();
        let missing = shutdown.missing.as_ref().map(|it| format!("no report: {}", it.cause));
        [
            shutdown.number.to_string(),
            shutdown.booted.map_or("-".into(), local_time),
            record.map_or("-".into(), |record| local_time(record.ended)),
            record.map_or("-".into(), |record| record.report.action.to_string()),
            record.map(summary).or(missing).unwrap_or_default(),
        ]
    };
    let heading = ["N", "BOOTED", "ENDED", "ACTION", "VERDICT"].map(String::from);
    let rows: Vec<_> = [heading].into_iter().chain(shutdowns.iter().map(row)).collect();
    page.table(&rows, |row, column| match (row, column) {
        (0, _) => Tone::Heading,
        (_, 4) => shutdowns[row - 1].verdict.map_or(Tone::Doubtful, tone),
        _ => Tone::Plain,
    });
}

/// `clean`, or `unclean: hook 10-ups timed out, left crypt luks-1`
pub fn summary(record: &Record) -> String {
    let word = match record.verdict() {
        Verdict::Clean => return "clean".into(),
        Verdict::Troubled => "troubled",
        Verdict::Unclean => "unclean",
    };
    let mut names = record.went_wrong();
    names.extend(record.report.problems.iter().cloned());
    format!("{word}: {}", crate::inspect::list(&names, MOST_NAMES_IN_SUMMARY))
}

fn describe(record: &Record, page: &mut Page) {
    let report = &record.report;
    let title = format!("{} at {}: {}", report.action, local_time(record.ended), summary(record));
    page.line(tone(record.verdict()), &title);
    let mut rows = Vec::new();
    let mut add = |tone, label: &str, text: String| rows.push((tone, [label.to_owned(), text]));

    let phases =
        report.phases.iter().map(|it| format!("{} {}", it.name, duration(it.milliseconds)));
    add(Tone::Plain, "time", format!("{}: {}", duration(record.milliseconds()), joined(phases)));
    let counts = record.released_counts.iter().map(|(kind, count)| {
        let mut named = report.released.iter().filter(|resource| resource.kind == *kind);
        match (count, named.next()) {
            (1, Some(resource)) => resource.to_string(),
            (1, None) => format!("1 {kind}"),
            _ => format!("{count} {}", plural(kind)),
        }
    });
    add(Tone::Plain, "released", joined(counts));
    report.left.iter().for_each(|left| add(Tone::Bad, "left", left.to_string()));
    match record.left_count.saturating_sub(report.left.len()) {
        0 if report.left.is_empty() => add(Tone::Plain, "left", "nothing".into()),
        0 => {}
        more => add(Tone::Bad, "left", format!("{more} more")),
    }
    match report.keys {
        Keys::None => add(Tone::Plain, "keys", "there were none".into()),
        Keys::Wiped => add(Tone::Plain, "keys", "wiped".into()),
        Keys::Left => add(Tone::Bad, "keys", "at least one stayed in RAM".into()),
    }
    report.problems.iter().for_each(|problem| add(Tone::Doubtful, "problem", problem.clone()));
    for run in &report.hooks {
        let tone = if run.result == HookResult::Succeeded { Tone::Plain } else { Tone::Bad };
        let (result, time) = (hook_result(&run.result), duration(run.milliseconds));
        add(tone, "hook", format!("{} ({}, {time}): {result}", run.name, run.phase));
        run.output.iter().for_each(|line| add(Tone::Plain, "", format!("| {line}")));
    }
    if record.abridged {
        add(Tone::Plain, "note", "long lists and lines were cut to fit".into());
    }
    let (tones, rows): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    page.table(&rows, |row, column| if column == 0 { tones[row] } else { Tone::Plain });
}

fn hook_result(result: &HookResult) -> String {
    match result {
        HookResult::Succeeded => "succeeded".into(),
        HookResult::Failed { status } => format!("failed with status {status}"),
        HookResult::Crashed { signal } => format!("died of signal {signal}"),
        HookResult::TimedOut => "timed out".into(),
        HookResult::NotStarted { cause } => format!("did not start: {cause}"),
    }
}

fn plural(kind: &str) -> String {
    match kind {
        "mount" => "mounts".into(),
        "filesystem" => "file systems".into(),
        "process" => "processes".into(),
        "swap" => "swap areas".into(),
        _ => format!("{kind} devices"),
    }
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.reduce(|all, item| format!("{all}, {item}")).unwrap_or_else(|| "nothing".into())
}

fn tone(verdict: Verdict) -> Tone {
    match verdict {
        Verdict::Clean => Tone::Good,
        Verdict::Troubled => Tone::Doubtful,
        Verdict::Unclean => Tone::Bad,
    }
}

fn duration(milliseconds: u64) -> String {
    match milliseconds {
        ..1000 => format!("{milliseconds} ms"),
        _ => format!("{}.{} s", milliseconds / 1000, milliseconds % 1000 / 100),
    }
}

fn local_time(seconds: i64) -> String {
    let show =
        |time: Timestamp| time.to_zoned_datetime(TimeZone::system()).strftime("%F %T").to_string();
    Timestamp::from_second(seconds).map_or("-".into(), show)
}
