//! `pivotdown check`

use super::page::{Page, Tone};
use crate::check::{self, Finding, Level, Outlook};
use std::process::ExitCode;

/// Say whether the next shutdown will pivot, and if not, why and how to fix it
///
/// Changes nothing. The status is 0 if the shutdown will do what this machine needs, and 1 if not.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo pivotdown check")]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let outlook = check::run();
    let mut page = Page::new();
    if arguments.json {
        page.json(&outlook)?;
    } else {
        describe(&outlook, &mut page);
    }
    page.print()?;
    Ok(if outlook.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn describe(outlook: &Outlook, page: &mut Page) {
    let mark = |finding: &Finding| match finding.level {
        Level::Ok => ("ok", Tone::Good),
        Level::Warning => ("warn", Tone::Doubtful),
        Level::Failure => ("FAIL", Tone::Bad),
    };
    let row = |finding: &Finding| {
        let remedy = finding.remedy.as_ref().map(|remedy| format!(" -> {remedy}"));
        let text = format!("{}{}", finding.text, remedy.unwrap_or_default());
        [mark(finding).0.to_owned(), finding.topic.to_owned(), text]
    };
    let rows: Vec<_> = outlook.findings.iter().map(row).collect();
    page.table(
        &rows,
        |row, column| {
            if column == 0 { mark(&outlook.findings[row]).1 } else { Tone::Plain }
        },
    );
    let verdict = match (outlook.pivot_wanted, outlook.will_pivot, outlook.ok) {
        (false, ..) => "The next shutdown needs no pivot.",
        (true, true, true) => "The next shutdown will pivot.",
        (true, true, false) => "The next shutdown will pivot, but not do all that it should.",
        (true, false, _) => "The next shutdown needs a pivot, and cannot be relied on to make it.",
    };
    page.line(if outlook.ok { Tone::Good } else { Tone::Bad }, verdict);
}
