//! The past shutdowns, numbered from the latest, as `pivotdown last` shows them.

use super::boot_settings::this_boot;
use super::data::Timing;
use super::history::{Boot, History, Reason, State};
use super::stored::{StoredReport, Verdict};
use super::timeline::{Span, Timeline};
use anyhow::Result;
use serde::Serialize;
use std::path::Path;

pub const NONE_RECORDED: &str = "no shutdown has been recorded on this system";

/// A past shutdown, with either its report or the reason why that is missing.
#[derive(Serialize)]
pub struct PastShutdown {
    pub number: usize,
    pub boot: Option<String>,
    pub booted: Option<i64>,
    pub verdict: Option<Verdict>,
    pub report: Option<StoredReport>,
    pub missing: Option<Missing>,
    #[serde(skip_serializing_if = "Timeline::is_empty")]
    pub timeline: Timeline,
}

#[derive(Serialize)]
pub struct Missing {
    pub reason: Reason,
    pub cause: String,
}

/// All that are kept for the system at `root`.
pub fn all(root: &Path) -> Result<Vec<PastShutdown>> {
    let boots = History::under(root).before(&this_boot()?)?;
    Ok((1..).zip(boots).map(|(number, boot)| PastShutdown::new(number, boot)).collect())
}

/// Number 1 is the previous shutdown.
pub fn nth(root: &Path, number: usize) -> Result<PastShutdown> {
    let mut shutdowns = all(root)?;
    let not_recorded = |cause| PastShutdown::without_report(number, Reason::NotRecorded, cause);
    Ok(match shutdowns.len() {
        0 => not_recorded(NONE_RECORDED.into()),
        kept if kept < number => not_recorded(format!("the oldest that is kept is number {kept}")),
        _ => shutdowns.swap_remove(number - 1),
    })
}

/// The engine's phases. All others are the stage's, unless the engine has ended the shutdown itself.
const ENGINE_PHASES: [&str; 4] = ["sync", "processes", "engine", "system-shutdown hooks"];

impl PastShutdown {
    /// The report's phases, if it says when each began.
    pub fn phases(&self) -> Vec<(&str, Span)> {
        let phases = self.report.iter().flat_map(|stored| &stored.report.phases);
        let span = |it: &Timing| Some(Span { started: it.started?, milliseconds: it.milliseconds });
        phases.filter_map(|it| Some((it.name.as_str(), span(it)?))).collect()
    }

    /// The parts of the whole shutdown that are known, one after the other. The restore runs beside
    /// the services. `init` is what lies between them and us: systemd-shutdown, if it ran.
    pub fn parts(&self) -> Vec<(&'static str, Span)> {
        let phases = self.phases();
        let has_stage = phases.iter().any(|(name, _)| *name == "teardown");
        let count =
            phases.iter().take_while(|it| !has_stage || ENGINE_PHASES.contains(&it.0)).count();
        let whole = |phases: &[(&str, Span)]| {
            Some(Span::between(phases.first()?.1.started, phases.last()?.1.ended()))
        };
        let (engine, stage) = (whole(&phases[..count]), whole(&phases[count..]));
        let started = self.timeline.started();
        let services = self.timeline.services.as_ref().zip(started);
        let services = services.map(|(it, started)| Span::between(started, it.span.ended()));
        let before_us = services.map(Span::ended).or(started);
        let init =
            before_us.zip(engine.or(stage)).map(|(from, us)| Span::between(from, us.started));
        [("services", services), ("init", init), ("engine", engine), ("stage", stage)]
            .into_iter()
            .filter_map(|(name, span)| Some((name, span?)))
            .collect()
    }

    /// From the request, or the first that is known, to the last that is known.
    pub fn whole(&self) -> Option<Span> {
        let parts = self.parts();
        let spans = || parts.iter().map(|&(_, span)| span).chain(self.timeline.restore);
        Some(Span::between(spans().map(|it| it.started).min()?, spans().map(Span::ended).max()?))
    }

    fn new(number: usize, entry: Result<Boot>) -> Self {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                return Self::without_report(number, Reason::Unreadable, format!("{error:#}"));
            }
        };
        let shutdown = match entry.state {
            State::Reported(stored) => Self {
                number,
                boot: None,
                booted: None,
                verdict: Some(stored.verdict()),
                report: Some(*stored),
                missing: None,
                timeline: Timeline::default(),
            },
            State::Missing { reason, cause } => Self {
                verdict: entry.timeline.verdict().filter(|_| reason == Reason::NoPivot),
                ..Self::without_report(number, reason, cause)
            },
            State::Awaited(_) => {
                let cause = "it has not been collected; `pivotdown collect` does that at boot";
                Self::without_report(number, Reason::NotCollected, cause.into())
            }
        };
        Self {
            boot: Some(entry.boot),
            booted: Some(entry.booted),
            timeline: entry.timeline,
            ..shutdown
        }
    }

    fn without_report(number: usize, reason: Reason, cause: String) -> Self {
        let missing = Some(Missing { reason, cause });
        Self {
            number,
            boot: None,
            booted: None,
            verdict: None,
            report: None,
            missing,
            timeline: Timeline::default(),
        }
    }
}
