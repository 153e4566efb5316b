//! The processes that carry out steps, so that a call that hangs costs one of them and no more.
//!
//! A round's workers are forked with its plan in their memory. They take job numbers from one
//! pipe and report on another.

use super::machine::{Event, Failure, JobId, Outcome};
use super::operations;
use super::queue::{Queue, draw, pipe};
use super::wire::{REPORT, decode, encode};
use crate::storage::probe::text_attribute;
use crate::storage::{DeviceKind, Operation, Plan, Step};
use crate::sys::isolate::is_readable;
use crate::sys::process;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid};
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::rc::Rc;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

/// With jobs queued, workers are added once those at work have all taken this long.
const SLOW: Duration = Duration::from_millis(3);
const STUCK: Duration = Duration::from_millis(200);
const MOST_WHILE_SLOW: usize = 48;
const MOST_WHILE_STUCK: usize = 512;
/// From this many dm devices on, a round gives them a worker of their own.
const MANY_MAPPINGS: usize = 8;
const MOST_THREADS: usize = 48;
const THREAD_STACK: usize = 128 << 10;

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
    queue: Queue,
    crew: Vec<Pid>,
    /// The removals of dm devices, for the threads of one worker.
    ///
    /// Each is mostly sleep, and many times as long as a thread takes to start. A fork would cost
    /// more, for nothing: no signal interrupts a removal.
    mappings: Option<Queue>,
}

impl Round {
    fn is_for_threads(&self, job: JobId) -> bool {
        self.mappings.is_some() && removes_mapping(&self.plan.steps[(job - self.first) as usize])
    }

    fn queue_of(&mut self, job: JobId) -> &mut Queue {
        match (self.is_for_threads(job), &mut self.mappings) {
            (true, Some(queue)) => queue,
            _ => &mut self.queue,
        }
    }
}

fn removes_mapping(step: &Step) -> bool {
    matches!(&step.operation, Operation::Remove(device) if matches!(device.kind, DeviceKind::Dm { .. }))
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
        let mappings = self.hire_threads(&plan, first);
        self.round = Some(Round { plan, first, queue: Queue::new(), crew: Vec::new(), mappings });
    }

    pub fn submit(&mut self, job: JobId) {
        self.round.iter_mut().for_each(|round| round.queue_of(job).backlog.push_back(job));
    }

    pub fn end_round(&mut self) -> Vec<JobId> {
        let Some(round) = self.round.take() else { return Vec::new() };
        let queues = round.mappings.into_iter().chain([round.queue]);
        queues.flat_map(Queue::close).collect()
    }

    pub fn abandon(&mut self, job: JobId) {
        let Some(&(worker, _)) = self.busy.get(&job) else { return self.events.push(died(job)) };
        // Other threads of it may be doing well.
        if self.busy.values().filter(|work| work.0 == worker).count() == 1 {
            let _ = kill(worker, Signal::SIGKILL);
        }
    }

    pub fn wait(&mut self, limit: Duration) -> Vec<Event> {
        self.hire();
        self.hand_out();
        let (queued, crew) =
            self.round.as_ref().map_or((0, 0), |it| (it.queue.queued, it.crew.len()));
        let mut limit = if self.events.is_empty() { limit } else { Duration::ZERO };
        if queued > 0 {
            limit = limit.min(if crew < MOST_WHILE_SLOW { SLOW } else { STUCK / 8 });
        }
        if queued > 4 * crew {
            // Being woken for each report would cost more than the jobs do.
            thread::sleep(limit.min(SLOW));
        }
        self.listen(limit);
        if self.last_reaping.elapsed() > STUCK {
            self.reap();
        }
        std::mem::take(&mut self.events)
    }

    fn hire_threads(&mut self, plan: &Plan, first: JobId) -> Option<Queue> {
        let count = plan.steps.iter().filter(|step| removes_mapping(step)).count();
        let (_, reports) = self.reports.as_ref().filter(|_| count >= MANY_MAPPINGS)?;
        let mut queue = Some(Queue::new()).filter(Queue::is_open)?;
        let worker = process::fork(|| {
            let Some(queue) = queue.take_reader() else { return };
            let steps = &plan.steps;
            let work = || work(steps, first, &queue, reports);
            thread::scope(|scope| {
                for _ in 1..count.min(MOST_THREADS) {
                    let _ =
                        thread::Builder::new().stack_size(THREAD_STACK).spawn_scoped(scope, work);
                }
                work();
            });
        });
        self.unreaped.extend(worker);
        worker.ok().map(|_| queue)
    }

    fn hire(&mut self) {
        let (Some(round), Some((_, reports))) = (&mut self.round, &self.reports) else { return };
        let at_work = || self.busy.values().filter(|work| round.crew.contains(&work.0));
        let crew = round.crew.len();
        let idle = crew.saturating_sub(at_work().count());
        let unserved = (round.queue.queued + round.queue.backlog.len()).saturating_sub(idle);
        let wanted = match at_work().map(|work| work.1.elapsed()).min() {
            _ if unserved == 0 || !round.queue.is_open() => 0,
            _ if crew == 0 => 1,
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
            let work = || {
                round.mappings = None;
                if let Some(queue) = round.queue.take_reader() {
                    work(&round.plan.steps, round.first, &queue, reports);
                }
            };
            let Ok(worker) = process::fork(work) else { return };
            round.crew.push(worker);
            self.unreaped.push(worker);
        }
    }

    fn hand_out(&mut self) {
        let Some(round) = &mut self.round else { return };
        round.mappings.iter_mut().for_each(Queue::fill);
        if !round.crew.is_empty() {
            round.queue.fill();
        } else if let Some(job) = round.queue.backlog.pop_front() {
            // No process can be made. Should this hang, PID 1 still ends the shutdown.
            let outcome = perform(&round.plan.steps, round.first, job);
            self.events.extend([Event::Started(job), Event::Finished(job, outcome)]);
        }
    }

    fn listen(&mut self, limit: Duration) {
        let Some((reports, _)) = &mut self.reports else { return thread::sleep(limit) };
        let mut buffer = [0; 512 * REPORT];
        let length = if is_readable(&*reports, limit) { reports.read(&mut buffer) } else { Ok(0) };
        for report in buffer[..length.unwrap_or(0)].as_chunks().0 {
            let (worker, event) = decode(report);
            match event {
                Event::Started(job) => {
                    self.busy.insert(job, (worker, Instant::now()));
                    if let Some(round) = self.round.as_mut().filter(|round| job >= round.first) {
                        let queue = round.queue_of(job);
                        queue.queued = queue.queued.saturating_sub(1);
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

fn work(steps: &[Step], first: JobId, queue: &File, mut reports: &File) {
    let own = getpid();
    while let Some(job) = draw(queue) {
        let _ = reports.write_all(&encode(own, &Event::Started(job)));
        let outcome = perform(steps, first, job);
        let _ = reports.write_all(&encode(own, &Event::Finished(job, outcome)));
    }
}

fn perform(steps: &[Step], first: JobId, job: JobId) -> Outcome {
    operations::perform(&steps[(job - first) as usize])
}
