//! Runs what may hang in the kernel in a child process, which can be abandoned.
//!
//! A process that waits for a dead disk ignores even SIGKILL, so no timer can end such a call.

use super::process;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

#[derive(Debug, PartialEq)]
pub enum Error {
    NotStarted(Errno),
    Crashed,
    TimedOut(Duration),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotStarted(errno) => write!(f, "cannot fork: {}", errno.desc()),
            Self::Crashed => f.write_str("the child process crashed"),
            Self::TimedOut(timeout) => write!(f, "no answer in {} s", timeout.as_secs_f32()),
        }
    }
}

impl std::error::Error for Error {}

/// Returns what `work` returns in a child. `heartbeat` is called at least twice a second meanwhile.
pub fn call<T: Serialize + DeserializeOwned>(
    timeout: Duration,
    heartbeat: &dyn Fn(),
    work: impl FnOnce() -> T,
) -> Result<T, Error> {
    let (mut answers, end) = stream(timeout, heartbeat, |send| send(work()));
    end.and_then(|()| answers.pop().ok_or(Error::Crashed))
}

/// [`call`] for work that sends many answers, each within `timeout` of the last. Returns those that came.
pub fn stream<T: Serialize + DeserializeOwned>(
    timeout: Duration,
    heartbeat: &dyn Fn(),
    work: impl FnOnce(&dyn Fn(T)),
) -> (Vec<T>, Result<(), Error>) {
    let started = nix::unistd::pipe2(OFlag::O_CLOEXEC).and_then(|(reader, writer)| {
        let child = process::fork(move || {
            // A child that hangs must not keep a pipe open on which our caller reads our output.
            File::open("/dev/null").map(nix::unistd::dup2_stdout).tolerate("open /dev/null");
            let writer = File::from(writer);
            work(&|answer| {
                if let Some(mut line) = serde_json::to_vec(&answer).tolerate("encode an answer") {
                    line.push(b'\n');
                    (&writer).write_all(&line).tolerate("send a child's answer");
                }
            });
        })?;
        Ok((child, File::from(reader)))
    });
    let (child, pipe) = match started {
        Ok(started) => started,
        Err(errno) => return (Vec::new(), Err(Error::NotStarted(errno))),
    };
    let mut lines = Vec::new();
    let end = read_to_end(pipe, &mut lines, timeout, heartbeat);
    if end.is_err() {
        kill(child, Signal::SIGKILL).tolerate("kill a child that timed out");
    }
    // ECHILD is no error here: PID 1 ignores SIGCHLD, so the kernel reaps its children.
    let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
    (serde_json::Deserializer::from_slice(&lines).into_iter().map_while(Result::ok).collect(), end)
}

/// [`call`] for work that can fail by itself.
pub fn try_call<T: Serialize + DeserializeOwned>(
    timeout: Duration,
    heartbeat: &dyn Fn(),
    work: impl FnOnce() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    call(timeout, heartbeat, || work().map_err(|error| format!("{error:#}")))?
        .map_err(anyhow::Error::msg)
}

/// [`call`] with the child's standard error closed too, for a command whose caller may read that.
pub fn call_silently<T: Serialize + DeserializeOwned>(
    timeout: Duration,
    work: impl FnOnce() -> T,
) -> Result<T, Error> {
    call(timeout, &|| {}, || {
        let null = File::options().write(true).open("/dev/null");
        null.map(nix::unistd::dup2_stderr).tolerate("open /dev/null");
        work()
    })
}

fn read_to_end(
    mut pipe: File,
    bytes: &mut Vec<u8>,
    timeout: Duration,
    heartbeat: &dyn Fn(),
) -> Result<(), Error> {
    const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);
    let mut last_heard = Instant::now();
    let mut buffer = [0; 16 * 1024];
    loop {
        heartbeat();
        let remaining = timeout.saturating_sub(last_heard.elapsed());
        if is_readable(&pipe, remaining.min(HEARTBEAT_INTERVAL)) {
            match pipe.read(&mut buffer).map_err(|_| Error::Crashed)? {
                0 => return Ok(()),
                length => bytes.extend_from_slice(&buffer[..length]),
            }
            last_heard = Instant::now();
        } else if remaining.is_zero() {
            return Err(Error::TimedOut(timeout));
        }
    }
}

/// Waits at most `timeout` until a read would not block.
pub fn is_readable(file: impl AsFd, timeout: Duration) -> bool {
    let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], timeout).is_ok_and(|ready| ready > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_comes_back_and_a_hang_is_told_from_a_crash() {
        let (short, long) = (Duration::from_millis(20), Duration::from_secs(600));
        assert_eq!(call(long, &|| {}, || vec![7_u8; 100_000]), Ok(vec![7; 100_000]));
        assert_eq!(call(short, &|| {}, || std::thread::sleep(long)), Err(Error::TimedOut(short)));
        assert_eq!(call::<u8>(long, &|| {}, || process::exit(3)), Err(Error::Crashed));
        let cut_short = |send: &dyn Fn(u8)| {
            [1, 2].into_iter().for_each(send);
            process::exit(3)
        };
        assert_eq!(stream(long, &|| {}, cut_short).0, [1, 2]);
    }
}
