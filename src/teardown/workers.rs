//! The processes that carry out steps, so that a call that hangs costs one of them and no more.
//!
//! A round's workers are forked with its plan in their memory. They take job numbers from one
//! pipe and answer on another.

use super::machine::{Event, Failure, JobId, Round};
use super::operations;
use super::queue::{Queue, dequeue, pipe};
use super::worker_message::{MESSAGE_BYTES, decode, encode};
use crate::fs::sysfs::text_attribute;
use crate::storage::{Operation, Step, StepId};
use crate::sys::isolate::is_readable;
use crate::sys::process;
use crate::tolerate::Tolerate;
use index_vec::IndexVec;
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid};
use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Write};
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

/// With jobs queued, workers are added once those at work have all taken this long.
const SLOW: Duration = Duration::from_millis(3);
const STUCK: Duration = Duration::from_millis(200);
const MAX_WHILE_SLOW: usize = 48;
const MAX_WHILE_STUCK: usize = 512;
/// From this many dm devices on, a round gives them a worker of their own.
const MANY_MAPPINGS: usize = 8;
const MAX_THREADS: usize = 48;
const THREAD_STACK: usize = 128 << 10;

pub struct Workers {
    /// The end that we read, and the end that they write.
    messages: Option<(File, File)>,
    pool: Option<Pool>,
    busy: HashMap<JobId, (Pid, Instant)>,
    unreaped: Vec<Pid>,
    last_reaping: Instant,
    events: Vec<Event>,
}

/// The workers of the current round.
struct Pool {
    round: Round,
    queue: Queue,
    workers: Vec<Pid>,
    /// The removals of dm devices, for the threads of one worker.
    ///
    /// `DM_DEV_REMOVE` mostly sleeps through RCU grace periods, so many should run at once. A process
    /// for each would cost more and gain nothing, since no signal interrupts that ioctl.
    mappings: Option<Queue>,
}

impl Pool {
    fn is_for_threads(&self, job: JobId) -> bool {
        let step = self.round.step(job).filter(|_| self.mappings.is_some());
        step.is_some_and(|step| removes_mapping(&self.round.plan.steps[step]))
    }

    fn queue_of(&mut self, job: JobId) -> &mut Queue {
        match (self.is_for_threads(job), &mut self.mappings) {
            (true, Some(queue)) => queue,
            _ => &mut self.queue,
        }
    }
}

fn removes_mapping(step: &Step) -> bool {
    matches!(&step.operation, Operation::Remove { device, .. } if device.is_dm())
}

impl Workers {
    pub fn new() -> Self {
        Self {
            messages: pipe(),
            pool: None,
            busy: HashMap::new(),
            unreaped: Vec::new(),
            last_reaping: Instant::now(),
            events: Vec::new(),
        }
    }

    pub fn begin_round(&mut self, round: &Round) {
        let (mappings, round) = (self.spawn_threads(round), round.clone());
        self.pool = Some(Pool { round, queue: Queue::new(), workers: Vec::new(), mappings });
    }

    pub fn submit(&mut self, job: JobId) {
        self.pool.iter_mut().for_each(|pool| pool.queue_of(job).backlog.push_back(job));
    }

    pub fn end_round(&mut self) -> Vec<JobId> {
        let Some(pool) = self.pool.take() else { return Vec::new() };
        let queues = pool.mappings.into_iter().chain([pool.queue]);
        queues.flat_map(Queue::close).collect()
    }

    /// Forks a worker for this one job.
    pub fn start_alone(&mut self, job: JobId, operation: &Operation) {
        let Some((_, messages)) = &self.messages else { return self.run_here(job, operation) };
        let worker = process::fork(|| {
            // The child's copy of a queue's writing end would keep the pool's workers from exiting.
            self.pool = None;
            run_and_send(job, operation, messages);
        });
        match worker {
            Ok(worker) => self.unreaped.push(worker),
            Err(_) => self.run_here(job, operation),
        }
    }

    /// For when no process can be made. Should this hang, PID 1 still ends the shutdown.
    fn run_here(&mut self, job: JobId, operation: &Operation) {
        self.events
            .extend([Event::Started(job), Event::Finished(job, operations::perform(operation))]);
    }

    pub fn worker_of(&self, job: JobId) -> Option<Pid> {
        self.busy.get(&job).map(|work| work.0)
    }

    pub fn interrupt(&mut self, job: JobId) {
        let Some(&(worker, _)) = self.busy.get(&job) else { return self.events.push(died(job)) };
        // SIGKILL would also end the jobs of its other threads.
        if self.busy.values().filter(|work| work.0 == worker).count() == 1 {
            kill(worker, Signal::SIGKILL).tolerate("kill a worker");
        }
    }

    pub fn wait(&mut self, limit: Duration) -> Vec<Event> {
        self.spawn_workers();
        self.dispatch();
        let (queued, size) =
            self.pool.as_ref().map_or((0, 0), |it| (it.queue.queued, it.workers.len()));
        let mut limit = if self.events.is_empty() { limit } else { Duration::ZERO };
        if queued > 0 {
            limit = limit.min(if size < MAX_WHILE_SLOW { SLOW } else { STUCK / 8 });
        }
        if queued > 4 * size {
            // Being woken for each message would cost more than the jobs do.
            thread::sleep(limit.min(SLOW));
        }
        self.receive(limit);
        if self.last_reaping.elapsed() > STUCK {
            self.reap();
        }
        std::mem::take(&mut self.events)
    }

    fn spawn_threads(&mut self, round: &Round) -> Option<Queue> {
        let (steps, first) = (&round.plan.steps, round.first);
        let count = steps.iter().filter(|step| removes_mapping(step)).count();
        let (_, messages) = self.messages.as_ref().filter(|_| count >= MANY_MAPPINGS)?;
        let mut queue = Some(Queue::new()).filter(Queue::is_open)?;
        let worker = process::fork(|| {
            let Some(queue) = queue.take_reader() else { return };
            let work = || work(steps, first, &queue, messages);
            thread::scope(|scope| {
                for _ in 1..count.min(MAX_THREADS) {
                    let builder = thread::Builder::new().stack_size(THREAD_STACK);
                    builder.spawn_scoped(scope, work).tolerate("start a thread");
                }
                work();
            });
        });
        self.unreaped.extend(worker);
        worker.ok().map(|_| queue)
    }

    fn spawn_workers(&mut self) {
        let (Some(pool), Some((_, messages))) = (&mut self.pool, &self.messages) else { return };
        let at_work = || self.busy.values().filter(|work| pool.workers.contains(&work.0));
        let size = pool.workers.len();
        let idle = size.saturating_sub(at_work().count());
        let unserved = (pool.queue.queued + pool.queue.backlog.len()).saturating_sub(idle);
        let wanted = match at_work().map(|work| work.1.elapsed()).min() {
            _ if unserved == 0 || !pool.queue.is_open() => 0,
            _ if size == 0 => 1,
            Some(youngest) if youngest >= STUCK && has_idle_processor() => {
                MAX_WHILE_STUCK.min(2 * size)
            }
            // A process that spins must not keep the queue waiting behind stuck workers.
            Some(youngest) if youngest >= STUCK && idle == 0 => MAX_WHILE_SLOW.min(size + 1),
            Some(youngest) if youngest >= SLOW && idle == 0 && has_idle_processor() => {
                MAX_WHILE_SLOW.min(size + size.div_ceil(2))
            }
            _ => 0,
        };
        for _ in 0..unserved.min(wanted.saturating_sub(size)) {
            let work = || {
                pool.mappings = None;
                if let Some(queue) = pool.queue.take_reader() {
                    work(&pool.round.plan.steps, pool.round.first, &queue, messages);
                }
            };
            let Some(worker) = process::fork(work).tolerate("start a worker") else { return };
            pool.workers.push(worker);
            self.unreaped.push(worker);
        }
    }

    fn dispatch(&mut self) {
        let Some(pool) = &mut self.pool else { return };
        pool.mappings.iter_mut().for_each(Queue::fill);
        if !pool.workers.is_empty() {
            pool.queue.fill();
        } else if let Some(job) = pool.queue.backlog.pop_front() {
            let Round { plan, first } = pool.round.clone();
            self.run_here(job, operation_of(&plan.steps, first, job));
        }
    }

    fn receive(&mut self, limit: Duration) {
        let Some((messages, _)) = &mut self.messages else { return thread::sleep(limit) };
        let mut buffer = [0; 512 * MESSAGE_BYTES];
        let length =
            if is_readable(&*messages, limit) { messages.read(&mut buffer) } else { Ok(0) };
        for message in buffer[..length.unwrap_or(0)].chunks_exact(MESSAGE_BYTES) {
            let (worker, event) = decode(message);
            match event {
                Event::Started(job) => {
                    self.busy.insert(job, (worker, Instant::now()));
                    if let Some(pool) =
                        self.pool.as_mut().filter(|pool| pool.round.step(job).is_some())
                    {
                        let queue = pool.queue_of(job);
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
        let is_dead = |worker: &Pid| {
            waitpid(*worker, Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive)
        };
        let dead: Vec<Pid>;
        (dead, self.unreaped) = self.unreaped.drain(..).partition(is_dead);
        if dead.is_empty() {
            return;
        }
        // A last message may still be in the pipe.
        self.receive(Duration::ZERO);
        self.pool.iter_mut().for_each(|pool| pool.workers.retain(|it| !dead.contains(it)));
        let orphans = self.busy.iter().filter(|(_, work)| dead.contains(&work.0));
        self.events.extend(orphans.map(|(&job, _)| died(job)));
        self.busy.retain(|_, work| !dead.contains(&work.0));
    }
}

/// Another worker helps only if the others are blocked in the kernel, and not waiting for a processor.
fn has_idle_processor() -> bool {
    static PROCESSORS: LazyLock<usize> = LazyLock::new(|| {
        let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
        (0..CpuSet::count()).filter(|&number| allowed.is_set(number) == Ok(true)).count()
    });
    let running =
        || text_attribute("/proc/loadavg")?.split([' ', '/']).nth(3)?.parse::<usize>().ok();
    // The count of runnable tasks includes this process, which is about to sleep.
    running().is_none_or(|running| running <= (*PROCESSORS).max(1))
}

fn died(job: JobId) -> Event {
    Event::Finished(job, Err(Failure::Other("its worker died".to_owned())))
}

fn work(steps: &IndexVec<StepId, Step>, first: JobId, queue: &File, messages: &File) {
    while let Some(job) = dequeue(queue) {
        run_and_send(job, operation_of(steps, first, job), messages);
    }
}

fn operation_of(steps: &IndexVec<StepId, Step>, first: JobId, job: JobId) -> &Operation {
    &steps[StepId::from_raw(job.0 - first.0)].operation
}

fn run_and_send(job: JobId, operation: &Operation, mut messages: &File) {
    let own = getpid();
    messages.write_all(&encode(own, &Event::Started(job))).tolerate("answer the executor");
    let outcome = operations::perform(operation);
    messages
        .write_all(&encode(own, &Event::Finished(job, outcome)))
        .tolerate("answer the executor");
}
