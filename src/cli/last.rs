//! `pivotdown last`

mod svg;

use super::page::{Page, Tone};
use crate::report::last::{self, NONE_RECORDED, PastShutdown};
use crate::report::timeline::{StopResult, UnitStop};
use crate::report::{HookResult, Keys, MAX_SHUTDOWNS, StoredReport, Verdict};
use anyhow::{Context, Result};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::Serialize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

/// Show the report of the previous shutdown
///
/// With no report it says why and what else is known, and the status is 1. Only root may read reports, since they hold
/// what hooks printed.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pivotdown last --list\n  pivotdown last 3\n  pivotdown last --svg >shutdown.svg"
)]
pub struct Arguments {
    /// Show an earlier one: 1 is the previous shutdown, 2 the one before
    #[arg(value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=MAX_SHUTDOWNS as i64))]
    number: u8,

    /// List all that are kept, one a line
    #[arg(long, conflicts_with = "number")]
    list: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Draw the timeline, as SVG
    #[arg(long, conflicts_with_all = ["list", "json"])]
    svg: bool,

    /// Read the reports of the system that is mounted here
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

#[derive(Serialize)]
struct List {
    shutdowns: Vec<PastShutdown>,
}

pub fn run(arguments: Arguments) -> Result<ExitCode> {
    let root = arguments.root.as_deref().unwrap_or(Path::new("/"));
    anyhow::ensure!(root.is_dir(), "{} is not a directory", crate::text::show(root));
    let mut page = Page::new();
    if arguments.list {
        let shutdowns = last::all(root)?;
        if arguments.json {
            page.json(List { shutdowns })?
        } else {
            list(&shutdowns, &mut page)
        }
        page.print()?;
        return Ok(ExitCode::SUCCESS);
    }
    let shutdown = last::nth(root, arguments.number.into())?;
    if arguments.svg {
        let lines = svg::draw(&shutdown, &title(&shutdown));
        let lines =
            lines.with_context(|| format!("there are no times to draw: {}", title(&shutdown)))?;
        lines.iter().for_each(|line| page.line(Tone::Plain, line));
        page.print()?;
        return Ok(ExitCode::SUCCESS);
    }
    if arguments.json {
        page.json(&shutdown)?
    } else {
        describe(&shutdown, &mut page)
    }
    page.print()?;
    Ok(if shutdown.report.is_some() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn list(shutdowns: &[PastShutdown], page: &mut Page) {
    if shutdowns.is_empty() {
        return page.line(Tone::Plain, &format!("No report: {NONE_RECORDED}."));
    }
    let row = |shutdown: &PastShutdown| {
        let stored = shutdown.report.as_ref();
        let missing = shutdown
            .missing
            .as_ref()
            .map(|it| format!("no report: {}{}", it.cause, by_the_journal(shutdown)));
        [
            shutdown.number.to_string(),
            shutdown.booted.map_or("-".into(), local_time),
            stored.map_or("-".into(), |stored| local_time(stored.ended)),
            stored.map_or("-".into(), |stored| stored.report.action.to_string()),
            stored.map(StoredReport::summary).or(missing).unwrap_or_default(),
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

fn title(shutdown: &PastShutdown) -> String {
    match (&shutdown.report, &shutdown.missing) {
        (Some(stored), _) => {
            format!(
                "{} at {}: {}",
                stored.report.action,
                local_time(stored.ended),
                stored.summary()
            )
        }
        (None, missing) => {
            let cause = missing.as_ref().map_or("", |it| &it.cause);
            format!("No report: {cause}{}.", by_the_journal(shutdown))
        }
    }
}

fn by_the_journal(shutdown: &PastShutdown) -> String {
    match shutdown.verdict {
        Some(Verdict::Clean) => "; by the journal it was clean".into(),
        Some(_) => format!(
            "; by the journal it was troubled: {}",
            joined(shutdown.timeline.problems().into_iter())
        ),
        None => String::new(),
    }
}

fn describe(shutdown: &PastShutdown, page: &mut Page) {
    page.line(shutdown.verdict.map_or(Tone::Doubtful, tone), &title(shutdown));
    let mut rows = Vec::new();
    let mut add = |tone, label: &str, text: String| rows.push((tone, [label.to_owned(), text]));
    describe_timeline(shutdown, &mut add);
    shutdown.report.iter().for_each(|stored| describe_report(stored, &mut add));
    let (tones, rows): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    page.table(&rows, |row, column| if column == 0 { tones[row] } else { Tone::Plain });
}

fn describe_timeline(shutdown: &PastShutdown, add: &mut impl FnMut(Tone, &str, String)) {
    const MAX_SLOWEST: usize = 4;
    let timeline = &shutdown.timeline;
    if let Some(request) = &timeline.request {
        let by = request.by.as_ref().map(|by| format!(" by {by}")).unwrap_or_default();
        add(Tone::Plain, "asked", format!("at {}{by}", local_time(request.time)));
    }
    if let Some(whole) = shutdown.whole().filter(|_| timeline.started().is_some()) {
        let parts = shutdown.parts().into_iter().chain(timeline.restore.map(|it| ("restore", it)));
        let parts = parts.map(|(name, span)| format!("{name} {}", duration(span.milliseconds)));
        let at_least = if shutdown.report.is_some() { "" } else { "at least " };
        add(
            Tone::Plain,
            "total",
            format!("{at_least}{}: {}", duration(whole.milliseconds), joined(parts)),
        );
    }
    // systemd-journald is killed before the last units have stopped.
    let is_troubled = |unit: &&UnitStop| match unit.result {
        StopResult::TimedOut | StopResult::Killed => true,
        StopResult::Unfinished => shutdown.report.is_none(),
        StopResult::Failed => unit.name.ends_with(".mount"),
        StopResult::Stopped => false,
    };
    let (troubled, mut others): (Vec<_>, Vec<_>) = timeline.units().iter().partition(is_troubled);
    for unit in troubled {
        let time = duration(unit.span.milliseconds);
        add(
            Tone::Bad,
            "unit",
            format!("{} ({time}): {}{}", unit.name, stop_result(unit.result), unit.blame()),
        );
    }
    others.sort_by_key(|unit| std::cmp::Reverse(unit.span.milliseconds));
    if !others.is_empty() {
        let times = others
            .iter()
            .map(|it| format!("{} {}{}", it.name, duration(it.span.milliseconds), it.blame()));
        add(Tone::Plain, "slowest", joined(times.take(MAX_SLOWEST)));
    }
    if shutdown.report.is_none() {
        let reached = timeline.services.iter().filter_map(|services| services.reached.clone());
        reached.for_each(|target| add(Tone::Plain, "reached", target));
        timeline.pstore.iter().for_each(|line| add(Tone::Bad, "pstore", line.clone()));
    }
}

fn describe_report(stored: &StoredReport, add: &mut impl FnMut(Tone, &str, String)) {
    let report = &stored.report;
    let phases =
        report.phases.iter().map(|it| format!("{} {}", it.name, duration(it.milliseconds)));
    add(Tone::Plain, "time", format!("{}: {}", duration(stored.milliseconds()), joined(phases)));
    let counts = stored.released_counts.iter().map(|(kind, count)| {
        let mut named = report.released.iter().filter(|resource| resource.kind.name() == kind);
        match (count, named.next()) {
            (1, Some(resource)) => resource.to_string(),
            (1, None) => format!("1 {kind}"),
            _ => format!("{count} {}", plural(kind)),
        }
    });
    add(Tone::Plain, "released", joined(counts));
    report.left.iter().for_each(|left| add(Tone::Bad, "left", left.to_string()));
    match stored.left_count.saturating_sub(report.left.len()) {
        0 if report.left.is_empty() => add(Tone::Plain, "left", "nothing".into()),
        0 => {}
        more => add(Tone::Bad, "left", format!("{more} more")),
    }
    match report.keys {
        Keys::None => add(Tone::Plain, "keys", "there were none".into()),
        Keys::Wiped => add(Tone::Plain, "keys", "wiped".into()),
        Keys::Unknown => add(Tone::Doubtful, "keys", "unknown: a mapping did not answer".into()),
        Keys::Left => add(Tone::Bad, "keys", "at least one stayed in RAM".into()),
    }
    report.kept_keys.iter().for_each(|kept| add(Tone::Bad, "keys", kept.clone()));
    if let Some(wipe) = report.wipe {
        add(if wipe.is_complete { Tone::Plain } else { Tone::Bad }, "RAM", wipe.to_string());
    }
    report.problems.iter().for_each(|problem| add(Tone::Doubtful, "problem", problem.clone()));
    report.given_up.iter().for_each(|line| add(Tone::Plain, "gave up", line.clone()));
    for run in &report.hooks {
        let tone = if run.result == HookResult::Succeeded { Tone::Plain } else { Tone::Bad };
        let (result, time) = (hook_result(&run.result), duration(run.milliseconds));
        add(tone, "hook", format!("{} ({}, {time}): {result}", run.name, run.phase));
        run.output.iter().for_each(|line| add(Tone::Plain, "", format!("| {line}")));
    }
    for wait in &report.waits {
        add(Tone::Doubtful, "waited", format!("{}: in {}", wait.name, wait.stack.join(" < ")));
    }
    for (index, line) in report.kernel_log.iter().enumerate() {
        add(Tone::Plain, if index == 0 { "kernel" } else { "" }, format!("| {line}"));
    }
    if stored.abridged {
        add(Tone::Plain, "note", "long lists and lines were cut to fit".into());
    }
}

fn stop_result(result: StopResult) -> &'static str {
    match result {
        StopResult::Stopped => "stopped",
        StopResult::Failed => "failed",
        StopResult::Unfinished => "was still stopping",
        StopResult::TimedOut => "timed out, and was killed",
        StopResult::Killed => "was killed at the deadline",
    }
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
