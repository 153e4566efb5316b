//! `pivotdown collect`

use super::{last, output};
use crate::ramfs::SHUTDOWN_ROOT;
use crate::records::{self, History, Progress, Reason, State, Verdict};
use anyhow::ensure;
use std::path::Path;
use std::process::ExitCode;

/// Move the report of the previous shutdown to /var/lib/pivotdown
///
/// Runs at boot, and prints one line for the journal. Running it again does nothing.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown collect && pivotdown last")]
pub struct Arguments {}

pub fn run(_: Arguments) -> anyhow::Result<ExitCode> {
    ensure!(nix::unistd::geteuid().is_root(), "collect takes root");
    let collected = records::collect(&History::under(Path::new("/")), &records::this_boot()?);
    records::note(Path::new(SHUTDOWN_ROOT), Progress::Running);
    let (text, is_warning) = match collected?.map(|entry| entry.state) {
        Some(State::Reported(record)) => (
            format!("the previous {} was {}", record.report.action, last::summary(&record)),
            record.verdict() != Verdict::Clean,
        ),
        Some(State::Missing { reason, cause }) => (
            format!("the previous shutdown has no report: {cause}"),
            !matches!(reason, Reason::NoPivot | Reason::NoPlace),
        ),
        _ => ("there is no report to collect".to_owned(), false),
    };
    output::line(format!("{}{text}", if is_warning { warning_mark() } else { "" }))?;
    Ok(ExitCode::SUCCESS)
}

/// The journal takes a line's priority from its start.
fn warning_mark() -> &'static str {
    let stream = nix::sys::stat::fstat(std::io::stdout());
    let stream = stream.map(|status| format!("{}:{}", status.st_dev, status.st_ino));
    let is_journal = stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream));
    if is_journal { "<4>" } else { "warning: " }
}
