//! `pivotdown plan`

use super::page::{Page, Tone};
use crate::inspect::plan::{self, Folded};
use std::process::ExitCode;

/// Show what a shutdown would release, in what order, and what would block it
///
/// Changes nothing, and does not touch the mounts that it lists. Without root it shows what it can.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown plan --dot | dot -Tsvg >plan.svg")]
pub struct Arguments {
    /// Print JSON, with nothing folded
    #[arg(long)]
    json: bool,

    /// Print a graph for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let forecast = plan::look()?;
    let mut page = Page::new();
    if arguments.json {
        page.json(&forecast)?;
    } else if arguments.dot {
        forecast.unseen.iter().for_each(|unseen| log::warn!("not seen: {unseen}"));
        plan::dot(&Folded::new(&forecast)).iter().for_each(|line| page.line(Tone::Plain, line));
    } else {
        describe(&Folded::new(&forecast), &mut page);
    }
    page.print()?;
    Ok(ExitCode::SUCCESS)
}

fn describe(folded: &Folded, page: &mut Page) {
    let tone = |row, column| match (row, column) {
        (0, _) => Tone::Heading,
        (_, 3) => Tone::Doubtful,
        _ => Tone::Plain,
    };
    let mut tree = plan::tree_table(folded);
    let concerns = if tree.iter().any(|row| !row[3].is_empty()) { "CONCERN" } else { "" };
    tree.insert(0, ["NAME", "TYPE", "STEP", concerns].map(String::from));
    page.table(&tree, tone);
    page.line(Tone::Plain, "");
    let mut order = plan::order_table(folded);
    order.insert(0, ["STEP", "ACTION", "ON"].map(String::from));
    page.table(&order, tone);
    page.line(Tone::Plain, "");
    match &folded.forecast.pivot {
        Some(reason) => page.line(Tone::Plain, &format!("A pivot is wanted, because {reason}.")),
        None => page.line(Tone::Plain, "No pivot is wanted: / will only be made read-only, and only system-shutdown hooks will run."),
    }
    for unseen in &folded.forecast.unseen {
        page.line(Tone::Doubtful, &format!("Not seen: {unseen}."));
    }
}
