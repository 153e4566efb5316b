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
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC).map_err(Error::NotStarted)?;
    let child = process::fork(move || {
        // A child that hangs must not keep a pipe open on which our caller reads our output.
        File::open("/dev/null").map(nix::unistd::dup2_stdout).tolerate("open /dev/null");
        if let Some(answer) = serde_json::to_vec(&work()).tolerate("encode a child's answer") {
            File::from(writer).write_all(&answer).tolerate("send a child's answer");
        }
    })
    .map_err(Error::NotStarted)?;
    let answer = read_to_end(File::from(reader), timeout, heartbeat);
    if answer.is_err() {
        kill(child, Signal::SIGKILL).tolerate("kill a child that timed out");
    }
    // ECHILD is no error here: PID 1 ignores SIGCHLD, so the kernel reaps its children.
    let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
    serde_json::from_slice(&answer?).map_err(|_| Error::Crashed)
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

fn read_to_end(mut pipe: File, timeout: Duration, heartbeat: &dyn Fn()) -> Result<Vec<u8>, Error> {
    const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(400);
    let started = Instant::now();
    let mut answer = Vec::new();
    let mut buffer = [0; 16 * 1024];
    loop {
        heartbeat();
        let remaining = timeout.checked_sub(started.elapsed()).ok_or(Error::TimedOut(timeout))?;
        if is_readable(&pipe, remaining.min(HEARTBEAT_INTERVAL)) {
            match pipe.read(&mut buffer).map_err(|_| Error::Crashed)? {
                0 => return Ok(answer),
                length => answer.extend_from_slice(&buffer[..length]),
            }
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
    }
}
