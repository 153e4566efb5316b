//! What `scripts/bench` runs. docs/contributing/benchmarks.md gives the method.

#[path = "../../tests/harness/mod.rs"]
mod harness;

mod chart;
mod results;
mod rows;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use results::{Outcome, Series};
use rows::{Contender, Row};
use std::fs;
use std::iter::once;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

const RESTORE: &str = "restore";

/// Measures pivotdown beside its peers
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Arguments {
    /// Three runs instead of seven, and less patience with a peer
    #[arg(long)]
    short: bool,

    /// How many runs of each contender in a guest
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    runs: Option<u32>,

    /// Update docs/ even though only some rows run
    #[arg(long)]
    write: bool,

    /// Only the rows whose names start so: restore, stage, loud, engine, containers, whole, deadline, wipe, scale, memory
    rows: Vec<String>,
}

fn main() -> Result<()> {
    let Arguments { short, runs, write, rows: prefixes } = Arguments::parse();
    let rows = rows::all();
    let names: Vec<_> = once(RESTORE).chain(rows.iter().map(|row| row.name)).collect();
    for prefix in &prefixes {
        let known = names.iter().any(|name| name.starts_with(prefix));
        ensure!(known, "no row starts with {prefix:?}; the rows are {}", names.join(", "));
    }
    let wanted = |name: &str| prefixes.is_empty() || prefixes.iter().any(|p| name.starts_with(p));
    let runs = runs.unwrap_or(if short { 3 } else { 7 });
    let write = write || prefixes.is_empty();

    let mut outcomes = Vec::new();
    for row in rows.iter().filter(|row| wanted(row.name)) {
        let outcome = measure(row, runs, short);
        if write {
            record(&outcome, &names)?;
        }
        outcomes.push(outcome);
    }
    if !outcomes.is_empty() {
        println!("{}", results::table(&outcomes));
    }
    if wanted(RESTORE) {
        let table = measure_restore(short)?;
        println!("{table}");
        if write {
            replace_section(RESTORE, &table)?;
        }
    }
    Ok(())
}

/// The contenders take turns, so that a change in the host's load meets them all.
fn measure(row: &Row, runs: u32, short: bool) -> Outcome {
    let patience = Duration::from_secs(if short { 30 } else { 120 });
    let new = |contender: &Contender| Series { name: contender.name.into(), ..Series::default() };
    let (mut ours, mut peers) = (new(&row.ours), Vec::from_iter(row.peers.iter().map(new)));
    for _ in 0..runs {
        run_once(row, &row.ours, &mut ours, Duration::from_secs(300));
        assert!(!ours.left_the_root, "{}: pivotdown did not release the root", row.name);
        for (peer, series) in row.peers.iter().zip(&mut peers) {
            run_once(row, peer, series, patience);
        }
    }
    let (name, title) = (row.name.into(), row.title.into());
    Outcome { name, title, machine: machine(), ours, peers }
}

fn run_once(row: &Row, contender: &Contender, series: &mut Series, limit: Duration) {
    if series.cut_off.is_some() {
        return;
    }
    if let Some(sample) = contender.measure(limit) {
        eprintln!("{}: {} {:.3}", row.name, contender.name, sample.value);
        series.samples.push((sample.value * 1e4).round() / 1e4);
        series.left_the_root |= contender.must_release() && !sample.released;
    } else {
        eprintln!("{}: {} given up after {limit:?}", row.name, contender.name);
        series.cut_off = Some(limit.as_secs_f64());
    }
}

fn measure_restore(short: bool) -> Result<String> {
    let mut script = Command::new(in_checkout("scripts/bench-restore"));
    let output = script.args(short.then_some("--short")).stderr(Stdio::inherit()).output();
    let output = output.context("cannot run scripts/bench-restore")?;
    ensure!(output.status.success(), "scripts/bench-restore ended with {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}

fn machine() -> String {
    let processors = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let model = model.map_or("an unnamed processor", |(_, name)| name);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let kind =
        if harness::accelerator() == "kvm" { "under KVM" } else { "emulated by QEMU, no KVM" };
    format!("{cores} cores of {model}, in one-processor guests {kind}")
}

/// Puts an outcome among the kept samples, and draws the table and the chart from those.
fn record(outcome: &Outcome, order: &[&str]) -> Result<()> {
    let path = in_checkout("docs/benchmarks.jsonl");
    let kept = fs::read_to_string(&path).unwrap_or_default();
    let new = serde_json::to_string(outcome)?;
    let mut lines = Vec::new();
    for line in once(new.as_str()).chain(kept.lines()) {
        lines.push((serde_json::from_str::<Outcome>(line).context("docs/benchmarks.jsonl")?, line));
    }
    let newest = |name| Some(lines.remove(lines.iter().position(|(row, _)| row.name == name)?));
    let (outcomes, lines): (Vec<_>, Vec<_>) = order.iter().copied().filter_map(newest).unzip();
    fs::write(path, lines.join("\n") + "\n")?;
    fs::write(in_checkout("docs/benchmarks.svg"), chart::svg(&outcomes))?;
    replace_section("guests", &results::table(&outcomes))
}

fn replace_section(name: &str, text: &str) -> Result<()> {
    let path = in_checkout("docs/benchmarks.md");
    let page = fs::read_to_string(&path)?;
    let (start, end) = (format!("<!-- {name} -->\n"), format!("<!-- /{name} -->"));
    let (before, rest) =
        page.split_once(&start).with_context(|| format!("no {start} to write at"))?;
    let (_, after) = rest.split_once(&end).with_context(|| format!("no {end} to write at"))?;
    Ok(fs::write(path, format!("{before}{start}{}\n{end}{after}", text.trim_end()))?)
}

fn in_checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}
