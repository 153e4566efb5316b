//! A worker's report, in one write that is small enough to be atomic.

use super::machine::{Event, Failure, JobId};
use nix::unistd::Pid;
use std::io::Write;

pub const REPORT: usize = 128;
const REPORT_TEXT: usize = 9;

/// The job, the worker, a letter for the kind, and a cause that is cut to fit.
pub fn encode(worker: Pid, event: &Event) -> [u8; REPORT] {
    let (job, kind, text) = match event {
        Event::Started(job) => (job, b's', ""),
        Event::Finished(job, Ok(())) => (job, b'd', ""),
        Event::Finished(job, Err(Failure::Busy)) => (job, b'b', ""),
        Event::Finished(job, Err(Failure::Lost(cause))) => (job, b'l', cause.as_str()),
        Event::Finished(job, Err(Failure::Other(cause))) => (job, b'o', cause.as_str()),
    };
    let mut report = [0; REPORT];
    report[..4].copy_from_slice(&job.to_ne_bytes());
    report[4..8].copy_from_slice(&worker.as_raw().to_ne_bytes());
    report[8] = kind;
    let _ = (&mut report[REPORT_TEXT..]).write(text.as_bytes());
    report
}

pub fn decode(report: &[u8; REPORT]) -> (Pid, Event) {
    let word = |at: usize| [report[at], report[at + 1], report[at + 2], report[at + 3]];
    let job = JobId::from_ne_bytes(word(0));
    let text = || String::from_utf8_lossy(&report[REPORT_TEXT..]).trim_end_matches('\0').to_owned();
    let event = match report[8] {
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
    fn a_report_comes_back_as_it_was_sent() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..500 {
            let (worker, job) = (Pid::from_raw(random.i32(1..)), random.u32(..));
            let length = random.usize(..=REPORT - REPORT_TEXT);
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
        let report = |length| Event::Finished(1, Err(Failure::Other("x".repeat(length))));
        assert_eq!(decode(&encode(Pid::this(), &report(999))).1, report(REPORT - REPORT_TEXT));
    }
}
