//! Runs tests side by side. A guest spends much of its time waiting, so while a processor idles
//! another test is started.

use crate::sets::Test;
use anyhow::{Context, Result};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// How a test begins the line in which it says that it lacks a tool.
pub const SKIPPED: &str = "skipped: ";
const MAX_TESTS_PER_PROCESSOR: usize = 8;
/// Enough for the largest guest.
const MIN_FREE_KIB: u64 = 4 << 20;
/// Long enough for a test that has just begun to show in the load.
const SAMPLE: Duration = Duration::from_millis(700);
/// The share of one processor that must have been idle.
const MIN_IDLE: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Passed,
    Failed,
    Skipped,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Passed => "ok",
            Self::Failed => "FAILED",
            Self::Skipped => "skipped",
        }
    }

    /// libtest also succeeds if it has run nothing.
    fn of(has_succeeded: bool, output: &str) -> Self {
        if !has_succeeded || !output.contains("test result: ok. 1 passed") {
            Self::Failed
        } else if output.lines().any(|line| line.starts_with(SKIPPED)) {
            Self::Skipped
        } else {
            Self::Passed
        }
    }
}

pub struct Finished {
    pub name: String,
    pub verdict: Verdict,
    pub seconds: f64,
    /// With that of its guests.
    pub processor_seconds: f64,
    pub output: String,
}

struct Running {
    name: String,
    child: Child,
    started: Instant,
    output: File,
}

pub fn run(tests: Vec<Test>, mut report: impl FnMut(Finished) -> Result<()>) -> Result<()> {
    let processors = thread::available_parallelism()?.get();
    // For what several tests build, once a run.
    let shared = tempfile::Builder::new().prefix("pivotdown-run-").tempdir()?;
    let mut waiting = tests.into_iter().peekable();
    let mut running: Vec<Running> = Vec::new();
    let mut idleness = Idleness::from_now();
    while waiting.peek().is_some() || !running.is_empty() {
        let has_room = running.len() < processors
            || (running.len() < processors * MAX_TESTS_PER_PROCESSOR && idleness.has_room());
        if let Some(test) = waiting.next_if(|_| has_room) {
            let output = tempfile::tempfile()?;
            let mut command = Command::new(&test.program);
            command.args(["--exact", &test.path, "--include-ignored", "--nocapture"]);
            command.env("PIVOTDOWN_SHARED", shared.path());
            command.envs(test.release.map(|release| ("PIVOTDOWN_RELEASE", release)));
            command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
            let child = command.spawn().with_context(|| format!("cannot start {}", test.name))?;
            running.push(Running { name: test.name, child, started: Instant::now(), output });
            idleness = Idleness::from_now();
            continue;
        }
        thread::sleep(Duration::from_millis(10));
        for index in (0..running.len()).rev() {
            if let Some(finished) = running[index].try_finish()? {
                running.remove(index);
                report(finished)?;
            }
        }
    }
    Ok(())
}

impl Running {
    fn try_finish(&mut self) -> Result<Option<Finished>> {
        // A child's time is added to ours when it is reaped (getrusage(2)).
        let before = processor_seconds_of_children()?;
        let Some(status) = self.child.try_wait()? else { return Ok(None) };
        let mut output = Vec::new();
        self.output.rewind()?;
        self.output.read_to_end(&mut output)?;
        let output = String::from_utf8_lossy(&output).into_owned();
        Ok(Some(Finished {
            name: self.name.clone(),
            verdict: Verdict::of(status.success(), &output),
            seconds: self.started.elapsed().as_secs_f64(),
            processor_seconds: processor_seconds_of_children()? - before,
            output,
        }))
    }
}

fn processor_seconds_of_children() -> Result<f64> {
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    Ok((usage.user_time() + usage.system_time()).num_milliseconds() as f64 / 1000.0)
}

struct Idleness {
    since: Instant,
    idle_seconds: f64,
}

impl Idleness {
    fn from_now() -> Self {
        // The second figure is the idle time of all processors together.
        let uptime = fs::read_to_string("/proc/uptime").unwrap_or_default();
        let idle_seconds = uptime.split_whitespace().nth(1).and_then(|it| it.parse().ok());
        Self { since: Instant::now(), idle_seconds: idle_seconds.unwrap_or_default() }
    }

    fn has_room(&mut self) -> bool {
        if self.since.elapsed() < SAMPLE {
            return false;
        }
        let earlier = std::mem::replace(self, Self::from_now());
        let idle =
            (self.idle_seconds - earlier.idle_seconds) / earlier.since.elapsed().as_secs_f64();
        idle >= MIN_IDLE && free_kib().is_some_and(|free| free >= MIN_FREE_KIB)
    }
}

fn free_kib() -> Option<u64> {
    let meminfo = fs::read_to_string("/proc/meminfo").ok()?;
    meminfo.split_once("MemAvailable:")?.1.split_whitespace().next()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::Verdict;

    #[test]
    fn only_a_test_that_ran_and_lacked_nothing_has_passed() {
        let ran = "test result: ok. 1 passed; 0 failed";
        assert_eq!(Verdict::of(true, ran), Verdict::Passed);
        assert_eq!(Verdict::of(false, ran), Verdict::Failed);
        assert_eq!(Verdict::of(true, "test result: ok. 0 passed; 0 failed"), Verdict::Failed);
        assert_eq!(Verdict::of(true, &format!("skipped: a needs b\n{ran}")), Verdict::Skipped);
    }
}
