//! What a worker tells the executor. It is below `PIPE_BUF`, so that writes to the pipe never mix.

use super::machine::{Event, Failure, JobId};
use nix::unistd::Pid;

pub const MESSAGE_BYTES: usize = 128;
const TEXT_OFFSET: usize = 9;

/// The job, the worker, a letter for the kind, and a cause that is cut to fit.
pub fn encode(worker: Pid, event: &Event) -> [u8; MESSAGE_BYTES] {
    let (job, kind, text) = match event {
        Event::Started(job) => (job, b's', ""),
        Event::Finished(job, Ok(())) => (job, b'd', ""),
        Event::Finished(job, Err(Failure::Busy)) => (job, b'b', ""),
        Event::Finished(job, Err(Failure::Lost(cause))) => (job, b'l', cause.as_str()),
        Event::Finished(job, Err(Failure::Other(cause))) => (job, b'o', cause.as_str()),
    };
    let mut message = [0; MESSAGE_BYTES];
    message[..4].copy_from_slice(&job.0.to_ne_bytes());
    message[4..8].copy_from_slice(&worker.as_raw().to_ne_bytes());
    message[8] = kind;
    message[TEXT_OFFSET..].iter_mut().zip(text.bytes()).for_each(|(slot, byte)| *slot = byte);
    message
}

pub fn decode(message: &[u8]) -> (Pid, Event) {
    let word = |at: usize| [message[at], message[at + 1], message[at + 2], message[at + 3]];
    let job = JobId(u32::from_ne_bytes(word(0)));
    let text =
        || String::from_utf8_lossy(&message[TEXT_OFFSET..]).trim_end_matches('\0').to_owned();
    let event = match message[8] {
        b's' => Event::Started(job),
        b'd' => Event::Finished(job, Ok(())),
        b'b' => Event::Finished(job, Err(Failure::Busy)),
        b'l' => Event::Finished(job, Err(Failure::Lost(text()))),
        _ => Event::Finished(job, Err(Failure::Other(text()))),
    };
    (Pid::from_raw(i32::from_ne_bytes(word(4))), event)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_comes_back_as_it_was_sent() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            let (worker, job) = (Pid::from_raw(random.i32(1..)), JobId(random.u32(..)));
            let length = random.usize(..=MESSAGE_BYTES - TEXT_OFFSET);
            let text: String = (0..length).map(|_| random.alphanumeric()).collect();
            let failures = [Failure::Busy, Failure::Lost(text.clone()), Failure::Other(text)];
            let ends = failures.map(Err).into_iter().chain([Ok(())]);
            for event in ends.map(|it| Event::Finished(job, it)).chain([Event::Started(job)]) {
                assert_eq!(decode(&encode(worker, &event)), (worker, event));
            }
        }
    }

    #[test]
    fn a_long_cause_is_cut() {
        let message = |length| Event::Finished(JobId(1), Err(Failure::Other("x".repeat(length))));
        assert_eq!(
            decode(&encode(Pid::this(), &message(999))).1,
            message(MESSAGE_BYTES - TEXT_OFFSET)
        );
    }
}
