//! `pivotdown plan`

use super::page::{Page, Tone};
use crate::preview::{self, Groups};
use std::process::ExitCode;

/// Show what a shutdown would release, in what order, and what would block it
///
/// Changes nothing, and does not touch the mounts that it lists. Without root it shows what it can.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown plan --dot | dot -Tsvg >plan.svg")]
pub struct Arguments {
    /// Print JSON, with every resource on its own
    #[arg(long)]
    json: bool,

    /// Print a graph for Graphviz
    #[arg(long, conflicts_with = "json")]
    dot: bool,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let preview = preview::of_running_system()?;
    let mut page = Page::new();
    if arguments.json {
        page.json(&preview)?;
    } else if arguments.dot {
        preview.unseen.iter().for_each(|unseen| log::warn!("not seen: {unseen}"));
        preview::dot(&Groups::new(&preview)).iter().for_each(|line| page.line(Tone::Plain, line));
    } else {
        describe(&Groups::new(&preview), &mut page);
    }
    page.print()?;
    Ok(ExitCode::SUCCESS)
}

fn describe(groups: &Groups, page: &mut Page) {
    let tone = |row, column| match (row, column) {
        (0, _) => Tone::Heading,
        (_, 3) => Tone::Doubtful,
        _ => Tone::Plain,
    };
    let mut tree = preview::tree_table(groups);
    let concerns = if tree.iter().any(|row| !row[3].is_empty()) { "CONCERN" } else { "" };
    tree.insert(0, ["NAME", "TYPE", "STEP", concerns].map(String::from));
    page.table(&tree, tone);
    page.line(Tone::Plain, "");
    let mut order = preview::order_table(groups);
    order.insert(0, ["STEP", "ACTION", "ON"].map(String::from));
    page.table(&order, tone);
    page.line(Tone::Plain, "");
    match &groups.preview.pivot {
        Some(reason) => page.line(Tone::Plain, &format!("A pivot is wanted, because {reason}.")),
        None => page.line(Tone::Plain, "No pivot is wanted: / will only be remounted read-only, and only system-shutdown hooks will run."),
    }
    for unseen in &groups.preview.unseen {
        page.line(Tone::Doubtful, &format!("Not seen: {unseen}."));
    }
}
