//! Runs hooks, each in a session of its own and under a timeout, and collects their output.

use super::output::OutputLog;
use super::writing::Writing;
use crate::gate::{Gate, Permit};
use crate::options::Options;
use crate::report::{HookResult, HookRun};
use crate::sys::child;
use crate::text::show;
use crate::tolerate::Tolerate;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, pipe2};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

/// How long a killed hook gets to exit. One that is stuck in the kernel never does.
const SIGKILL_TIMEOUT: Duration = Duration::from_secs(1);

const FIRST_NOTICE: Duration = Duration::from_secs(10);
const NOTICE_INTERVAL: Duration = Duration::from_secs(60);

const MAX_POLL_MS: u8 = 50;

/// All that a pipe holds, so one read gets the last output of a hook that has exited.
const PIPE_BYTES: usize = 64 << 10;

pub struct Job {
    pub name: String,
    pub phase: &'static str,
    pub command: Command,
    /// In place of `rd.shutdown.timeout.hook`.
    pub limit: Option<Duration>,
}

pub fn run_one(job: Job, options: &Options, time: Duration, heartbeat: &dyn Fn()) -> HookRun {
    run_all(vec![job], options, time, heartbeat).remove(0)
}

/// Runs the jobs side by side, and returns how each went, in their order. `time` is what the
/// deadline leaves them.
pub fn run_all(
    jobs: Vec<Job>,
    options: &Options,
    time: Duration,
    heartbeat: &dyn Fn(),
) -> Vec<HookRun> {
    let (mut runs, mut running) = (Vec::new(), Vec::new());
    let mut gate = Gate::new(options, Duration::ZERO);
    let time_to_die = SIGKILL_TIMEOUT.min(time / 10);
    let end = Instant::now().checked_add(time - time_to_die);
    let mut writing = Writing::from_now(gate.max_unproductive_activity());
    for Job { name, phase, command, limit } in jobs {
        heartbeat();
        let result = match Running::start(command, limit, OutputLog::new(&name, options.debug)) {
            Ok(started) => {
                running.push((runs.len(), started));
                HookResult::TimedOut
            }
            Err(cause) => HookResult::NotStarted { cause },
        };
        runs.push(HookRun {
            name,
            phase: phase.into(),
            result,
            milliseconds: 0,
            output: Vec::new(),
        });
    }
    let mut buffer = vec![0; PIPE_BYTES];
    let mut poll_ms = 1;
    while !running.is_empty() {
        // A pipe closes just before its process can be waited for, so the interval starts short again.
        let woke = wait_for_output(running.iter().filter_map(|(_, it)| it.pipe.as_ref()), poll_ms);
        poll_ms = if woke { 1 } else { (poll_ms * 2).min(MAX_POLL_MS) };
        gate.time_left = end.map(|end| end.saturating_duration_since(Instant::now()));
        for (index, mut hook) in std::mem::take(&mut running) {
            let verdict = gate.ask_for_hook(hook.limit, hook.started.elapsed(), writing.silence());
            hook.tell_of_wait(&runs[index], verdict);
            let result = hook.result(verdict.ok(), time_to_die);
            hook.read(&mut buffer, heartbeat);
            let Some(result) = result else {
                running.push((index, hook));
                continue;
            };
            runs[index].result = result;
            runs[index].milliseconds = hook.started.elapsed().as_millis() as u64;
            runs[index].output = hook.output_log.finish();
        }
        heartbeat();
    }
    runs
}

pub fn log_failure(run: &HookRun) {
    let how = match &run.result {
        HookResult::Succeeded => return,
        HookResult::Failed { status } => format!("failed with status {status}"),
        HookResult::Crashed { signal } => match Signal::try_from(*signal) {
            Ok(signal) => format!("died of {signal}"),
            Err(_) => format!("died of signal {signal}"),
        },
        HookResult::TimedOut => {
            format!("ran out of time, and was killed after {} ms", run.milliseconds)
        }
        HookResult::NotStarted { cause } => format!("did not start: {cause}"),
    };
    log::warn!("{} hook {} {how}", run.phase, run.name);
}

fn wait_for_output<'a>(pipes: impl Iterator<Item = &'a File>, milliseconds: u8) -> bool {
    let mut pipes: Vec<_> =
        pipes.map(|pipe| PollFd::new(pipe.as_fd(), PollFlags::POLLIN)).collect();
    poll(&mut pipes, milliseconds).is_ok_and(|ready| ready > 0)
}

struct Running {
    child: Child,
    /// Not read to its end: a daemon that the hook started may keep it open for ever.
    pipe: Option<File>,
    output_log: OutputLog,
    started: Instant,
    limit: Option<Duration>,
    killed: Option<Instant>,
    next_notice: Duration,
}

impl Running {
    fn start(
        mut command: Command,
        limit: Option<Duration>,
        output_log: OutputLog,
    ) -> Result<Self, String> {
        let started = Instant::now();
        let mut spawn = || -> io::Result<_> {
            // An empty pipe for input, since a root need not have /dev/null.
            let ((input, _), (pipe, output)) = (pipe2(OFlag::O_CLOEXEC)?, pipe2(OFlag::O_CLOEXEC)?);
            fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
            child::start_clean(command.stdin(input).stdout(output.try_clone()?).stderr(output));
            Ok((command.spawn()?, Some(File::from(pipe))))
        };
        let (child, pipe) =
            spawn().map_err(|error| format!("{}: {error}", show(command.get_program())))?;
        Ok(Self {
            child,
            pipe,
            output_log,
            started,
            limit,
            killed: None,
            next_notice: FIRST_NOTICE,
        })
    }

    fn tell_of_wait(&mut self, run: &HookRun, verdict: Result<Permit, Option<Duration>>) {
        let HookRun { phase, name, .. } = run;
        match verdict {
            Err(left) if self.started.elapsed() >= self.next_notice => {
                self.next_notice += NOTICE_INTERVAL;
                let until = match left {
                    Some(left) => {
                        format!("its time is up in {} s, as things stand", left.as_secs() + 1)
                    }
                    None => "with no time limit".to_owned(),
                };
                log::info!("waiting for {phase} hook {name}; {until}");
            }
            Ok(permit) if self.killed.is_none() => log::warn!("no end of hook {name}: {permit}"),
            _ => {}
        }
    }

    /// `None` while it is worth waiting for.
    fn result(&mut self, may_kill: Option<Permit>, time_to_die: Duration) -> Option<HookResult> {
        match (self.child.try_wait(), self.killed) {
            (Ok(None), Some(killed)) if killed.elapsed() < time_to_die => None,
            (_, Some(_)) => Some(HookResult::TimedOut),
            (Ok(Some(status)), None) => Some(result_of(status)),
            (Ok(None), None) => {
                may_kill.into_iter().for_each(|permit| self.kill(permit));
                None
            }
            (Err(error), None) => {
                Some(HookResult::NotStarted { cause: format!("cannot wait for it: {error}") })
            }
        }
    }

    fn kill(&mut self, _: Permit) {
        killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL).tolerate("kill a hook");
        self.killed = Some(Instant::now());
    }

    fn read(&mut self, buffer: &mut [u8], heartbeat: &dyn Fn()) {
        match self.pipe.as_mut().map(|pipe| pipe.read(buffer)) {
            Some(Ok(length @ 1..)) => {
                // Logging to a slow console takes time.
                let mut last_heartbeat = Instant::now();
                for piece in buffer[..length].chunks(256) {
                    self.output_log.add(piece);
                    if last_heartbeat.elapsed() > Duration::from_millis(MAX_POLL_MS.into()) {
                        heartbeat();
                        last_heartbeat = Instant::now();
                    }
                }
            }
            Some(Err(error))
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
            _ => self.pipe = None,
        }
    }
}

fn result_of(status: ExitStatus) -> HookResult {
    match status.code() {
        Some(0) => HookResult::Succeeded,
        Some(status) => HookResult::Failed { status },
        None => HookResult::Crashed { signal: status.signal().unwrap_or_default() },
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nix::sys::signal::{SigSet, kill};
    use std::cell::Cell;
    use std::{fs, thread};

    fn run(script: &str, limit: Duration, heartbeat: &dyn Fn()) -> HookRun {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        let job = Job { name: "test".into(), phase: "last", command, limit: Some(limit) };
        run_one(job, &Options::default(), Duration::MAX, heartbeat)
    }

    fn outcome(script: &str) -> (HookResult, Vec<String>) {
        let run = run(script, Duration::from_secs(120), &|| ());
        (run.result, run.output)
    }

    fn is_alive(pid: &str) -> bool {
        fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z"))
    }

    #[test]
    fn tells_how_it_ended_and_what_it_said() {
        let said = vec!["out".into(), r"err \x1b".into()];
        let failed = HookResult::Failed { status: 3 };
        assert_eq!(outcome(r"echo out; printf 'err\t\033' >&2; exit 3"), (failed, said));
        assert_eq!(outcome("kill -USR1 $$").0, HookResult::Crashed { signal: libc::SIGUSR1 });
        assert_eq!(outcome("cat"), (HookResult::Succeeded, Vec::new()));
        assert_eq!(outcome("seq 200000").1.last().unwrap(), "200000");

        let job =
            Job { name: "x".into(), phase: "last", command: Command::new("/no"), limit: None };
        let cause = "/no: No such file or directory (os error 2)".into();
        assert_eq!(
            run_one(job, &Options::default(), Duration::MAX, &|| ()).result,
            HookResult::NotStarted { cause }
        );
    }

    #[test]
    fn starts_with_clean_signals_in_a_group_of_its_own() {
        SigSet::from(Signal::SIGTERM).thread_block().unwrap();
        let mut command = Command::new("grep");
        command.args(["-E", "^(Pid|NSpgid|SigBlk|SigIgn):", "/proc/self/status"]);
        let job = Job { name: "x".into(), phase: "last", command, limit: None };
        let output = run_one(job, &Options::default(), Duration::MAX, &|| ()).output;
        let values: Vec<_> = output.iter().map(|line| line.split(' ').nth(1).unwrap()).collect();
        assert_eq!(values[0], values[1]);
        // The C library keeps signals 32 and 33 to itself.
        let standard = |mask| u64::from_str_radix(mask, 16).unwrap() & !(3 << 31);
        assert_eq!((standard(values[2]), standard(values[3])), (0, 0));
    }

    #[test]
    fn the_timeout_kills_the_whole_group_and_the_heartbeat_goes_on() {
        let heartbeats = Cell::new(0);
        let script = "trap '' TERM; sleep 600 & echo $!; wait";
        let run = run(script, Duration::from_secs(2), &|| heartbeats.set(heartbeats.get() + 1));
        assert_eq!(run.result, HookResult::TimedOut);
        assert!(heartbeats.get() > 4, "{heartbeats:?}");
        let is_gone = (0..3000).any(|_| {
            thread::sleep(Duration::from_millis(10));
            !is_alive(&run.output[0])
        });
        assert!(is_gone);
    }

    #[test]
    fn an_endless_flood_ends_at_the_limit() {
        let run = run("yes", Duration::from_secs(1), &|| ());
        assert_eq!((run.result, run.output), (HookResult::TimedOut, vec!["y".into(); 10]));
    }

    #[test]
    fn a_child_that_is_left_is_neither_waited_for_nor_killed() {
        let (result, output) = outcome("sleep 600 & echo $!");
        assert_eq!(result, HookResult::Succeeded);
        assert!(is_alive(&output[0]));
        kill(Pid::from_raw(output[0].parse().unwrap()), Signal::SIGKILL).unwrap();
    }
}
