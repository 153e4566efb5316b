//! Runs a set of tests for `scripts/test`: each in a process of its own, timed, and as many at once
//! as keep the processors busy. docs/contributing/testing.md is the manual.

mod journal;
mod pool;
mod sets;

use journal::Journal;
use pool::{Finished, Verdict};
use sets::Set;
use std::process::ExitCode;
use std::time::Instant;

const SLOWEST_SHOWN: usize = 5;

fn main() -> ExitCode {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match run(&arguments) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("test: {error:#}");
            ExitCode::from(2)
        }
    }
}

/// Returns whether no test failed.
fn run(arguments: &[String]) -> anyhow::Result<bool> {
    let started = Instant::now();
    let (set, names) = Set::parse(arguments)?;
    let mut tests = set.build(names)?;
    let total = tests.len();
    let mut journal = Journal::open(arguments, set.resumes())?;
    tests.retain(|test| !journal.has_passed(&test.name));
    let earlier = total - tests.len();
    if earlier > 0 {
        println!("going on with an earlier run: {earlier} of {total} have passed");
    }
    // The longest go first, so that none waits alone at the end.
    tests.sort_by(|one, other| journal.last_time(other).total_cmp(&journal.last_time(one)));

    let mut finished = Vec::new();
    pool::run(tests, |test| {
        print(&test, earlier + finished.len() + 1, total);
        journal.add(&test)?;
        finished.push(test);
        Ok(())
    })?;
    if finished.iter().all(|test| test.verdict != Verdict::Failed) {
        journal.close()?;
    }

    finished.sort_by(|one, other| other.seconds.total_cmp(&one.seconds));
    println!("\nThe slowest:");
    for Finished { name, seconds, processor_seconds, .. } in finished.iter().take(SLOWEST_SHOWN) {
        println!("{seconds:7.1} s ({processor_seconds:5.1} s of a processor)  {name}");
    }
    let with = |verdict| finished.iter().filter(move |test| test.verdict == verdict);
    with(Verdict::Failed).for_each(|test| println!("FAILED {}", test.name));
    let [passed, failed, skipped] =
        [Verdict::Passed, Verdict::Failed, Verdict::Skipped].map(|it| with(it).count());
    println!("\nThe tests took {} s, compiling included.", started.elapsed().as_secs());
    println!("{} passed, {failed} failed, {skipped} skipped", earlier + passed);
    Ok(failed == 0)
}

fn print(test: &Finished, number: usize, total: usize) {
    let Finished { name, seconds, verdict, output, .. } = test;
    println!("[{number}/{total}] {:7} {seconds:6.1} s  {name}", verdict.word());
    let shows_all = *verdict == Verdict::Failed || std::env::var_os("PIVOTDOWN_CONSOLE").is_some();
    for line in output.lines().filter(|line| shows_all || line.starts_with(pool::SKIPPED)) {
        println!("    {line}");
    }
}
