//! systemd's `system-shutdown` hooks, which the engine runs before the pivot.

use super::runner::{self, Job};
use super::{Obstacle, Phase, runnable};
use crate::fs::Tree;
use crate::fs::glob::is_backup;
use crate::options::Options;
use crate::programs::PATH;
use crate::report::HookRun;
use crate::sys::isolate;
use crate::text::show;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

/// The second counts only where `/lib` is not `/usr/lib`.
const DIRECTORIES: [&str; 2] = ["/usr/lib/systemd/system-shutdown", "/lib/systemd/system-shutdown"];

/// What the runner may take beyond the time limit.
const RUNNER_MARGIN: Duration = Duration::from_secs(10);

/// Every hook of `host`, and whether it runs.
pub fn all(host: &Tree) -> Vec<(PathBuf, Result<(), Obstacle>)> {
    let mut hooks: Vec<(PathBuf, _)> = Vec::new();
    for path in DIRECTORIES.iter().flat_map(|directory| host.glob(&Path::new(directory).join("*")))
    {
        let name = path.file_name().unwrap_or_default();
        if is_backup(name) || hooks.iter().any(|(other, _)| other.ends_with(name)) {
            continue;
        }
        let verdict = if host.is_mask(&path) {
            Err(Obstacle::Skipped("it is empty".into()))
        } else if !host.is_executable(&path) {
            Err(Obstacle::Skipped("it is not executable".into()))
        } else {
            host.trusted(&path).map(drop).map_err(Obstacle::from)
        };
        hooks.push((path, verdict));
    }
    hooks
}

/// Runs them all at once, and calls `heartbeat` at least once a second meanwhile.
///
/// Their disk may be dead, so even listing them is left to a child.
pub fn run_system_shutdown(
    verb: &str,
    options: &Options,
    time: Duration,
    heartbeat: &dyn Fn(),
) -> Vec<HookRun> {
    let started = Instant::now();
    let left = || time.saturating_sub(started.elapsed());
    let run = || {
        let limit = options.operation_timeout.map_or(time, |it| it.min(time));
        let hooks = isolate::call(limit, heartbeat, || runnable_hooks(&Tree::host()))?;
        if hooks.is_empty() {
            return Ok(Vec::new());
        }
        // The runner's heartbeats show that it is not itself stuck, in execve(2) of a hook.
        let work = |send: &dyn Fn(_)| {
            send(Some(run_together(&hooks, verb, options, left(), &|| send(None))))
        };
        let limit = options.hook_timeout.map_or(Duration::MAX, |limit| limit + RUNNER_MARGIN);
        let (mut answers, end) = isolate::stream(limit.min(left()), heartbeat, work);
        end.and_then(|()| answers.pop().flatten().ok_or(isolate::Error::Crashed))
    };
    run().unwrap_or_else(|error| {
        log::warn!("giving up on the hooks in {}: {error}", DIRECTORIES[0]);
        Vec::new()
    })
}

fn runnable_hooks(host: &Tree) -> Vec<OsString> {
    let check = |(path, verdict)| runnable(&show(&path), verdict).map(|()| host.join(path).into());
    all(host).into_iter().filter_map(check).collect()
}

fn run_together(
    hooks: &[OsString],
    verb: &str,
    options: &Options,
    time: Duration,
    heartbeat: &dyn Fn(),
) -> Vec<HookRun> {
    let job = |path: &OsString| {
        let name = show(Path::new(path).file_name().unwrap_or_default());
        let mut command = Command::new(path);
        command.arg(verb).current_dir("/").env("PATH", PATH);
        Job { name, phase: Phase::SystemShutdown.name(), command, limit: None }
    };
    let runs = runner::run_all(hooks.iter().map(job).collect(), options, time, heartbeat);
    runs.iter().for_each(runner::log_failure);
    runs
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::report::HookResult;

    #[test]
    fn two_that_wait_for_each_other_both_finish() {
        let host = Fixture::new();
        for (own, other) in [("a", "b"), ("b", "a")] {
            let wait = format!("until [ -e \"${{0%/*}}/.{other}\" ]; do sleep 0.01; done");
            let script =
                format!("#!/bin/sh\n: >\"${{0%/*}}/.{own}\"\n{wait}\necho \"$#\" \"$1\"\n");
            host.put(&format!("{}/{own}", DIRECTORIES[0]), &script);
        }
        for (name, mode) in [("a.dpkg-old", 0o755), ("loose", 0o757), ("text", 0o644)] {
            let path = format!("{}/{name}", DIRECTORIES[0]);
            host.put(&path, "#!/bin/sh\n").chmod(&path, mode);
        }
        host.put(&format!("{}/empty", DIRECTORIES[0]), "").link("/lib", "usr/lib");
        let runs = run_together(
            &runnable_hooks(&host),
            "halt",
            &Options::default(),
            Duration::MAX,
            &|| (),
        );
        assert_eq!(runs.iter().map(|run| &run.name).collect::<Vec<_>>(), ["a", "b"]);
        for run in runs {
            assert_eq!((run.result, run.output), (HookResult::Succeeded, vec!["1 halt".into()]));
        }
    }
}
