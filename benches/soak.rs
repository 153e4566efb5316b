//! What `scripts/soak` runs. docs/contributing/soak.md is the manual.

#[path = "../tests/harness/mod.rs"]
mod harness;
#[path = "../tests/guests/soak/mod.rs"]
mod soak;

use clap::{Parser, ValueEnum};
use soak::{Contender, Machine, Outcome, Violation};
use std::collections::BTreeMap;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;
use std::{panic, thread};

/// Shuts random machines down in QEMU guests, and judges each from outside
#[derive(Parser)]
#[command(name = "scripts/soak", bin_name = "scripts/soak")]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,

    /// How many seeds in a row
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,

    /// How many guests at a time [default: one for each processor]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,

    /// Shut down with this instead of pivotdown
    #[arg(long)]
    peer: Option<Peer>,

    /// Print a failing machine as it is, without looking for a smaller one
    #[arg(long)]
    no_shrink: bool,

    /// Only print the commands that build each machine
    #[arg(long)]
    describe: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Peer {
    Systemd,
    Dracut,
}

const HELD: &str = "held";

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let Some(end) = arguments.seed.checked_add(arguments.count) else {
        eprintln!("scripts/soak: --seed and --count together pass the largest seed");
        return ExitCode::from(2);
    };
    if arguments.describe {
        for seed in arguments.seed..end {
            println!("# Seed {seed}\n{}", soak::describe(&Machine::from_seed(seed)));
        }
        return ExitCode::SUCCESS;
    }
    let processors = thread::available_parallelism().map_or(1, usize::from);
    let seeds = Mutex::new(arguments.seed..end);
    let tally = Mutex::new(BTreeMap::<String, u64>::new());
    let next_seed = || seeds.lock().unwrap().next();
    thread::scope(|scope| {
        for _ in 0..arguments.jobs.map_or(processors, usize::from) {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    for finding in try_seed(seed, &arguments) {
                        *tally.lock().unwrap().entry(finding).or_default() += 1;
                    }
                }
            });
        }
    });
    let tally = tally.into_inner().unwrap();
    tally.iter().for_each(|(finding, count)| println!("{count:5} {finding}"));
    let held = tally.get(HELD).copied().unwrap_or(0);
    println!("{held} passed, {} failed", arguments.count - held);
    if held == arguments.count { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Prints what happened, and returns the headings under which it is counted.
fn try_seed(seed: u64, arguments: &Arguments) -> Vec<String> {
    let contender = match arguments.peer {
        None => Contender::Pivotdown,
        Some(Peer::Systemd) => Contender::Systemd,
        Some(Peer::Dracut) => Contender::Dracut,
    };
    let (machine, started) = (Machine::from_seed(seed), Instant::now());
    let Ok((outcome, violations)) = panic::catch_unwind(|| soak::check(&machine, contender)) else {
        println!("seed {seed}: could not be run\n{}", soak::describe(&machine));
        return vec!["could not be run".to_owned()];
    };
    let findings = findings(&outcome, &violations);
    let details: String = outcome.damage.iter().map(|damage| format!("; {damage}")).collect();
    println!("seed {seed}: {} ({} s){details}", findings.join(", "), started.elapsed().as_secs());
    if let Some(first) = violations.first().filter(|_| contender == Contender::Pivotdown) {
        let list: Vec<String> = violations.iter().map(Violation::to_string).collect();
        println!("seed {seed} failed:\n{}\nIts console:\n{}", list.join("\n"), outcome.console);
        let smallest = match arguments.no_shrink {
            true => Ok(machine.clone()),
            false => panic::catch_unwind(|| soak::shrink(machine.clone(), first.rule)),
        };
        println!(
            "seed {seed} breaks rule {} with:\n{}",
            first.rule,
            soak::describe(&smallest.unwrap_or(machine))
        );
    }
    findings
}

fn findings(outcome: &Outcome, violations: &[Violation]) -> Vec<String> {
    let mut findings: Vec<String> =
        violations.iter().map(|it| format!("broke rule {}", it.rule)).collect();
    findings.dedup();
    findings.extend(findings.is_empty().then(|| HELD.to_owned()));
    findings
        .extend((!outcome.damage.is_empty()).then(|| "left something dirty or lost".to_owned()));
    findings.extend(outcome.has_key_in_ram.then(|| "left a key in RAM".to_owned()));
    findings
}
