//! Runs what may hang in the kernel in a process that can be abandoned.

use super::process;
use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, waitpid};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

/// What `work` returns, or `None` if it could not start, crashed or took longer than `limit`.
///
/// `pulse` is called at least twice a second meanwhile.
pub fn call<T: Serialize + DeserializeOwned>(
    limit: Duration,
    pulse: &dyn Fn(),
    work: impl FnOnce() -> T,
) -> Option<T> {
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC).ok()?;
    let child = process::fork(move || {
        // A child that hangs must not keep a reader of our output waiting.
        if let Ok(null) = File::open("/dev/null") {
            let _ = nix::unistd::dup2_stdout(null);
        }
        if let Ok(answer) = serde_json::to_vec(&work()) {
            let _ = File::from(writer).write_all(&answer);
        }
    })
    .ok()?;
    let answer = read_within(File::from(reader), limit, pulse);
    if answer.is_none() {
        let _ = kill(child, Signal::SIGKILL);
    }
    let _ = waitpid(child, Some(WaitPidFlag::WNOHANG));
    serde_json::from_slice(&answer?).ok()
}

fn read_within(mut pipe: File, limit: Duration, pulse: &dyn Fn()) -> Option<Vec<u8>> {
    let started = Instant::now();
    let mut answer = Vec::new();
    let mut buffer = [0; 16 * 1024];
    loop {
        pulse();
        if is_readable(&pipe, limit.checked_sub(started.elapsed())?.min(Duration::from_millis(400)))
        {
            match pipe.read(&mut buffer).ok()? {
                0 => return Some(answer),
                length => answer.extend_from_slice(&buffer[..length]),
            }
        }
    }
}

/// Waits at most `limit` until a read would not block.
pub fn is_readable(file: impl AsFd, limit: Duration) -> bool {
    let timeout = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
    poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLIN)], timeout).is_ok_and(|ready| ready > 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_comes_back_and_a_hang_or_crash_does_not() {
        let long = Duration::from_secs(600);
        assert_eq!(call(long, &|| {}, || vec![7_u8; 100_000]), Some(vec![7; 100_000]));
        assert_eq!(call(Duration::from_millis(20), &|| {}, || std::thread::sleep(long)), None);
        assert_eq!(call::<u8>(long, &|| {}, || process::exit(3)), None);
    }
}
