//! The processes that carry out steps, so that a call that hangs costs one of them and no more.
//!
//! A round's workers are forked with its plan in their memory. They take job numbers from one
//! pipe and report on another, in writes small enough to be atomic.

use super::machine::{Event, Failure, JobId, Outcome};
use super::operations;
use crate::storage::probe::text_attribute;
use crate::storage::{Operation, Plan};
use crate::sys::isolate::is_readable;
use crate::sys::process;
use nix::fcntl::OFlag;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, pipe2};
use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io::{Read, Write};
use std::rc::Rc;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// With jobs queued, workers are added once those at work have all taken this long.
const SLOW: Duration = Duration::from_millis(3);
const STUCK: Duration = Duration::from_millis(200);
const MOST_WHILE_SLOW: usize = 48;
const MOST_WHILE_STUCK: usize = 512;
/// The smallest pipe holds this many, so that writing to it never blocks.
const MOST_QUEUED: usize = 1024;
const REPORT: usize = 128;
const REPORT_TEXT: usize = 9;

pub struct Workers {
    /// The end that we read, and the end that they write.
    reports: Option<(File, File)>,
    round: Option<Round>,
    busy: HashMap<JobId, (Pid, Instant)>,
    unreaped: Vec<Pid>,
    last_reaping: Instant,
    events: Vec<Event>,
}

struct Round {
    plan: Rc<Plan>,
    first: JobId,
    /// The end that they read, and the end that we write.
    queue: Option<(File, File)>,
    backlog: VecDeque<JobId>,
    /// Jobs in the pipe, as far as we have heard.
    queued: usize,
    crew: Vec<Pid>,
    /// How many are hired without waiting to see whether they are needed.
    first_crew: usize,
}

impl Workers {
    pub fn new() -> Self {
        Self {
            reports: pipe(),
            round: None,
            busy: HashMap::new(),
            unreaped: Vec::new(),
            last_reaping: Instant::now(),
            events: Vec::new(),
        }
    }

    pub fn begin_round(&mut self, plan: Rc<Plan>, first: JobId) {
        let (backlog, crew) = (VecDeque::new(), Vec::new());
        // Removing a device is sleep for several times as long as a fork takes. The square root
        // balances the two.
        let removals =
            plan.steps.iter().filter(|step| matches!(step.operation, Operation::Remove(_)));
        let first_crew = (3 * removals.count().saturating_sub(4)).isqrt().clamp(1, MOST_WHILE_SLOW);
        self.round =
            Some(Round { plan, first, queue: pipe(), backlog, queued: 0, crew, first_crew });
    }

    pub fn submit(&mut self, job: JobId) {
        self.round.iter_mut().for_each(|round| round.backlog.push_back(job));
    }

    /// Idle workers find the queue closed, and exit.
    pub fn end_round(&mut self) -> Vec<JobId> {
        let Some(round) = self.round.take() else { return Vec::new() };
        let mut bytes = Vec::new();
        if let Some((mut reader, writer)) = round.queue {
            drop(writer);
            let _ = reader.read_to_end(&mut bytes);
        }
        let queued = bytes.as_chunks().0.iter().map(|&number| JobId::from_ne_bytes(number));
        queued.chain(round.backlog).collect()
    }

    pub fn abandon(&mut self, job: JobId) {
        match self.busy.get(&job) {
            Some(&(worker, _)) => drop(kill(worker, Signal::SIGKILL)),
            None => self.events.push(died(job)),
        }
    }

    pub fn wait(&mut self, limit: Duration) -> Vec<Event> {
        self.hire();
        self.hand_out();
        let (queued, crew) = self.round.as_ref().map_or((0, 0), |it| (it.queued, it.crew.len()));
        let mut limit = if self.events.is_empty() { limit } else { Duration::ZERO };
        if queued > 0 {
            limit = limit.min(if crew < MOST_WHILE_SLOW { SLOW } else { STUCK / 8 });
        }
        if queued > 4 * crew {
            // Being woken for each report would cost more than the jobs do.
            std::thread::sleep(limit.min(SLOW));
        }
        self.listen(limit);
        if self.last_reaping.elapsed() > STUCK {
            self.reap();
        }
        std::mem::take(&mut self.events)
    }

    fn hire(&mut self) {
        let (Some(round), Some((_, reports))) = (&mut self.round, &self.reports) else { return };
        let at_work = || self.busy.iter().filter(|(job, _)| **job >= round.first);
        let idle = round.crew.len().saturating_sub(at_work().count());
        let unserved = (round.queued + round.backlog.len()).saturating_sub(idle);
        let crew = round.crew.len();
        let wanted = match at_work().map(|(_, work)| work.1.elapsed()).min() {
            _ if unserved == 0 => 0,
            _ if crew < round.first_crew => round.first_crew,
            Some(youngest) if youngest >= STUCK && has_idle_processor() => {
                MOST_WHILE_STUCK.min(2 * crew)
            }
            // A process that spins must not keep the queue waiting behind stuck workers.
            Some(youngest) if youngest >= STUCK && idle == 0 => MOST_WHILE_SLOW.min(crew + 1),
            Some(youngest) if youngest >= SLOW && idle == 0 && has_idle_processor() => {
                MOST_WHILE_SLOW.min(crew + crew.div_ceil(2))
            }
            _ => 0,
        };
        for _ in 0..unserved.min(wanted.saturating_sub(crew)) {
            let Round { plan, first, queue: queue @ Some(_), .. } = round else { return };
            let work = || {
                // Our copy of the writing end would keep the queue open.
                if let Some(queue) = queue.take().map(|ends| ends.0) {
                    work(plan, *first, queue, reports);
                }
            };
            let Ok(worker) = process::fork(work) else { return };
            round.crew.push(worker);
            self.unreaped.push(worker);
        }
    }

    fn hand_out(&mut self) {
        let Some(round) = &mut self.round else { return };
        match &mut round.queue {
            Some((_, queue)) if !round.crew.is_empty() => {
                let count = round.backlog.len().min(MOST_QUEUED.saturating_sub(round.queued));
                let numbers = round.backlog.iter().take(count).flat_map(|job| job.to_ne_bytes());
                if queue.write_all(&numbers.collect::<Vec<u8>>()).is_ok() {
                    round.backlog.drain(..count);
                    round.queued += count;
                }
            }
            // No process can be made. Should this hang, PID 1 still ends the shutdown.
            _ => {
                if let Some(job) = round.backlog.pop_front() {
                    let outcome = perform(&round.plan, round.first, job);
                    self.events.extend([Event::Started(job), Event::Finished(job, outcome)]);
                }
            }
        }
    }

    fn listen(&mut self, limit: Duration) {
        let Some((reports, _)) = &mut self.reports else { return std::thread::sleep(limit) };
        let mut buffer = [0; 512 * REPORT];
        let length = if is_readable(&*reports, limit) { reports.read(&mut buffer) } else { Ok(0) };
        for report in buffer[..length.unwrap_or(0)].as_chunks().0 {
            let (worker, event) = decode(report);
            match event {
                Event::Started(job) => {
                    self.busy.insert(job, (worker, Instant::now()));
                    if let Some(round) = self.round.as_mut().filter(|round| job >= round.first) {
                        round.queued = round.queued.saturating_sub(1);
                    }
                }
                Event::Finished(job, _) => drop(self.busy.remove(&job)),
            }
            self.events.push(event);
        }
    }

    fn reap(&mut self) {
        self.last_reaping = Instant::now();
        let is_dead = |worker: &mut Pid| {
            waitpid(*worker, Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive)
        };
        let dead: Vec<Pid> = self.unreaped.extract_if(.., is_dead).collect();
        if dead.is_empty() {
            return;
        }
        // A last report may still be in the pipe.
        self.listen(Duration::ZERO);
        self.round.iter_mut().for_each(|round| round.crew.retain(|it| !dead.contains(it)));
        let orphans = self.busy.extract_if(|_, work| dead.contains(&work.0));
        self.events.extend(orphans.map(|(job, _)| died(job)));
    }
}

/// A worker costs a fork, and helps only if the others wait for the kernel and not for their turn.
fn has_idle_processor() -> bool {
    static PROCESSORS: LazyLock<usize> = LazyLock::new(|| {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        (0..CpuSet::count()).filter(|&number| allowed.is_set(number) == Ok(true)).count()
    });
    let running =
        || text_attribute("/proc/loadavg")?.split([' ', '/']).nth(3)?.parse::<usize>().ok();
    // We are among those that run, and about to sleep.
    running().is_none_or(|running| running <= (*PROCESSORS).max(1))
}

fn died(job: JobId) -> Event {
    Event::Finished(job, Err(Failure::Other("its worker died".to_owned())))
}

fn pipe() -> Option<(File, File)> {
    pipe2(OFlag::O_CLOEXEC).ok().map(|(reader, writer)| (reader.into(), writer.into()))
}

fn work(plan: &Plan, first: JobId, mut queue: File, mut reports: &File) {
    let own = getpid();
    let mut number = [0; size_of::<JobId>()];
    while queue.read_exact(&mut number).is_ok() {
        let job = JobId::from_ne_bytes(number);
        let _ = reports.write_all(&encode(own, &Event::Started(job)));
        let outcome = perform(plan, first, job);
        let _ = reports.write_all(&encode(own, &Event::Finished(job, outcome)));
    }
}

fn perform(plan: &Plan, first: JobId, job: JobId) -> Outcome {
    operations::perform(&plan.steps[(job - first) as usize])
}

/// The job, the worker, a letter for the kind, and a cause that is cut to fit.
fn encode(worker: Pid, event: &Event) -> [u8; REPORT] {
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

fn decode(report: &[u8; REPORT]) -> (Pid, Event) {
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
        assert_eq!(decode(&encode(getpid(), &report(999))).1, report(REPORT - REPORT_TEXT));
    }
}
