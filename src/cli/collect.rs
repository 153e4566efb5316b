//! `pivotdown collect`

use super::output;
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::report::{self, History, Progress, Reason, State, Verdict};
use anyhow::ensure;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

/// Move the report of the previous shutdown to /var/lib/pivotdown
///
/// Runs at boot, and prints one line for the journal. Running it again does nothing.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown collect && pivotdown last")]
pub struct Arguments {
    /// Instead, keep what a volatile journal has of the shutdown that is under way
    #[arg(long)]
    journal: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    ensure!(nix::unistd::geteuid().is_root(), "collect takes root");
    if arguments.journal {
        report::record_services(Duration::from_secs(10), false)?;
        return Ok(ExitCode::SUCCESS);
    }
    let collected = report::collect(&History::under(Path::new("/")), &report::this_boot()?);
    report::record_progress(Path::new(SHUTDOWN_ROOT), Progress::Running);
    let (text, is_warning) = match collected?.map(|entry| entry.state) {
        Some(State::Reported(stored)) => (
            format!("the previous {} was {}", stored.report.action, stored.summary()),
            stored.verdict() != Verdict::Clean,
        ),
        Some(State::Missing { reason, cause }) => (
            format!("the previous shutdown has no report: {cause}"),
            !matches!(reason, Reason::NoPivot | Reason::NoStore),
        ),
        _ => ("there is no report to collect".to_owned(), false),
    };
    output::line(format!("{}{text}", if is_warning { warning_mark() } else { "" }))?;
    Ok(ExitCode::SUCCESS)
}

/// The journal takes a line's priority from a prefix: sd-daemon(3).
fn warning_mark() -> &'static str {
    let stream = nix::sys::stat::fstat(std::io::stdout());
    let stream = stream.map(|status| format!("{}:{}", status.st_dev, status.st_ino));
    let is_journal = stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream));
    if is_journal { "<4>" } else { "warning: " }
}
