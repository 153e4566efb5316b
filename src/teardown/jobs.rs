//! The steps that are under way, their clocks, and what their ends teach.

use super::machine::{Event, Failure, JobId, Machine, Outcome};
use super::{Teardown, order::Order};
use crate::storage::{Device, Key, Operation, Plan, Step, Task, Verb};
use std::rc::Rc;
use std::time::Duration;

/// How often clocks and progress are looked at.
pub const TICK: Duration = Duration::from_millis(250);
/// How long a killed worker gets to go. Until then it is not known whether it holds anything.
const DYING: Duration = Duration::from_secs(1);
/// When a wait is told on the console.
const NOTICE: Duration = Duration::from_secs(5);
/// Writes that leave no less to write, such as a resync's, hold a clock only so long.
const LONGEST_BUSYWORK: Duration = Duration::from_secs(600);

pub struct Job {
    pub plan: Rc<Plan>,
    pub step: usize,
    /// `None` while it waits for a worker.
    pub started: Option<Duration>,
    pub progressed: Duration,
    /// Its round ended without it.
    pub is_late: bool,
    pub is_abandoned: bool,
    abandoned: Duration,
    is_announced: bool,
}

impl Job {
    pub fn new(plan: Rc<Plan>, step: usize, now: Duration) -> Self {
        let (is_late, is_abandoned, is_announced) = (false, false, false);
        Self {
            plan,
            step,
            abandoned: now,
            started: None,
            progressed: now,
            is_late,
            is_abandoned,
            is_announced,
        }
    }

    pub fn task(&self) -> Task {
        self.plan.task(self.step)
    }

    pub fn step(&self) -> &Step {
        &self.plan.steps[self.step]
    }

    pub fn name(&self) -> String {
        self.plan.graph.resource(self.step().node).to_string()
    }

    fn disks(&self) -> impl Iterator<Item = &Device> {
        self.step().disks.iter().filter_map(|&disk| self.plan.graph.device(disk))
    }
}

impl<M: Machine> Teardown<M> {
    /// Waits for at most `limit`, and ends in `order` the steps that finish or expire.
    /// Returns whether any did.
    pub(super) fn attend(&mut self, limit: Duration, mut order: Option<&mut Order>) -> bool {
        // Looking and planning beside a step that is stuck count as waiting for it.
        let is_stuck = self.jobs.values().any(|job| job.is_late);
        let before = if is_stuck { self.last_attended } else { self.machine.now() };
        let events = self.machine.wait(limit.min(TICK));
        let now = self.machine.now();
        self.last_attended = now;
        let mut ended = Vec::new();
        for event in events {
            match event {
                Event::Started(id) => self.started(id, now),
                Event::Finished(id, outcome) => ended.extend(self.finished(id, outcome)),
            }
        }
        if ended.iter().any(|end| end.1) {
            self.last_progress = now;
        }
        if now >= self.last_tick + TICK {
            self.last_tick = now;
            self.watch_writes(now);
            ended.extend(self.expire(now).into_iter().map(|step| (step, false)));
        }
        if now > self.last_progress + TICK {
            self.memory.waited += now - before;
        }
        let waits_for_ever = self.limits.operation.is_none() && self.limits.total.is_none();
        if !waits_for_ever || now < self.last_progress + NOTICE {
            self.machine.pulse();
        }
        for &(step, succeeded) in &ended {
            order.iter_mut().for_each(|order| order.end(step, succeeded));
        }
        !ended.is_empty()
    }

    fn started(&mut self, id: JobId, now: Duration) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        (job.started, job.progressed) = (Some(now), now);
        if job.step().verb != Verb::Release {
            self.has_learned |= self.memory.experience.spent.insert(job.task());
        }
    }

    /// Returns the step and whether it succeeded, if its round still waits for it.
    fn finished(&mut self, id: JobId, outcome: Outcome) -> Option<(usize, bool)> {
        let job = self.jobs.remove(&id)?;
        let task = job.task();
        let cause = outcome.as_ref().err().map_or("done", Failure::cause);
        log::debug!("{:?} {}: {cause}", task.verb, job.name());
        if job.is_late {
            self.has_learned |= self.finished_late.insert(task.clone());
        }
        let was_forced = matches!(job.step().operation, Operation::ForceUnmount { .. });
        let loss = match &outcome {
            Err(Failure::Lost(cause)) => Some(cause.as_str()),
            Ok(()) if was_forced => Some("its server did not answer, and was cut off"),
            _ => None,
        };
        if let Some(cause) = loss.filter(|_| self.memory.lost.insert(task.key.clone())) {
            self.add_problem(format!("{}: {cause}; its data may be lost", job.name()));
        }
        let troubled = &mut self.memory.experience.troubled;
        match (&outcome, task.verb) {
            (Ok(()), _) => drop(troubled.remove(&task.key)),
            (Err(_), Verb::Release | Verb::Force) => drop(troubled.insert(task.key.clone())),
            (Err(_), _) => {}
        }
        let succeeded = outcome.is_ok();
        // The death of an abandoned worker says less than the silence before it.
        if succeeded || !job.is_abandoned {
            self.outcomes.insert(task, outcome);
        }
        (!job.is_late && !job.is_abandoned).then_some((job.step, succeeded))
    }

    /// No clock runs while data is reaching a disk.
    fn watch_writes(&mut self, now: Duration) {
        let is_slow = |job: &Job| job.started.is_some_and(|started| now >= started + TICK);
        if !self.jobs.is_empty() && !self.jobs.values().any(is_slow) {
            return;
        }
        let unwritten = self.progress.sample(&mut self.machine);
        for job in self.jobs.values_mut().filter(|job| is_slow(job)) {
            let answers: Vec<Option<bool>> =
                job.disks().map(|disk| self.progress.is_writing(&mut self.machine, disk)).collect();
            let is_writing = answers.contains(&Some(true));
            // What other disks write, or drop when they are cut off, says nothing of a job's own.
            let may_be_its_data = answers.is_empty()
                || answers.contains(&None)
                || matches!(job.step().operation, Operation::Swapoff(_));
            let is_young = job.started.is_some_and(|started| now < started + LONGEST_BUSYWORK);
            let has_progressed = if unwritten.is_some() {
                is_writing || may_be_its_data
            } else {
                is_writing && is_young
            };
            if has_progressed {
                (job.progressed, self.last_progress) = (now, now);
            }
        }
        let Some(unwritten) = unwritten else { return };
        (self.was_writing, self.last_progress) = (true, now);
        if now >= self.last_notice + NOTICE {
            self.last_notice = now;
            log::info!("still writing: {} MiB to go", unwritten.div_ceil(1024));
        }
    }

    /// Gives up the jobs whose time is over. Returns those of the current round.
    fn expire(&mut self, now: Duration) -> Vec<usize> {
        let mut expired = Vec::new();
        let mut nearly = Vec::new();
        let mut silent = Vec::new();
        for (&id, job) in self.jobs.iter().filter(|(_, job)| !job.is_abandoned) {
            if job.started.is_none() && !job.is_late {
                continue;
            }
            let silence = now - job.progressed;
            match self.limit(job) {
                Some(limit) if silence >= limit => expired.push(id),
                Some(limit) if silence >= limit - limit / 10 => nearly.push(id),
                _ if silence >= NOTICE && !job.is_announced => silent.push(id),
                _ => {}
            }
        }
        // Cutting one off drops its dirty pages, which would look like progress to the others.
        if !expired.is_empty() {
            expired.append(&mut nearly);
        }
        if let Some(first) = silent.first() {
            log::info!("waiting for {}{}", self.jobs[first].name(), and_more(silent.len()));
        }
        if let Some(first) = expired.first() {
            log::warn!("no answer from {}{}", self.jobs[first].name(), and_more(expired.len()));
        }
        for id in silent {
            self.jobs.entry(id).and_modify(|job| job.is_announced = true);
        }
        expired.into_iter().filter_map(|id| self.abandon(id, now)).collect()
    }

    fn abandon(&mut self, id: JobId, now: Duration) -> Option<usize> {
        self.machine.abandon(id);
        let job = self.jobs.get_mut(&id)?;
        (job.is_abandoned, job.abandoned) = (true, now);
        let task = job.task();
        let experience = &mut self.memory.experience;
        if !experience.dead.insert(task.key.clone()) {
            experience.spent.insert(task.clone());
        }
        experience.troubled.insert(task.key.clone());
        experience.suspect_disks.extend(job.disks().map(|disk| disk.number));
        let pinned = job.plan.pinned_by(job.step);
        experience.dead.extend(pinned.into_iter().filter(|key| matches!(key, Key::Process(_))));
        let cause = format!("no answer for {} s", (now - job.progressed).as_secs());
        self.outcomes.insert(task, Err(Failure::Other(cause)));
        self.has_learned = true;
        (!job.is_late).then_some(job.step)
    }

    fn limit(&self, job: &Job) -> Option<Duration> {
        let experience = &self.memory.experience;
        let task = job.task();
        let is_doubtful = matches!(task.verb, Verb::Force | Verb::Cut)
            || experience.dead.contains(&task.key)
            || job.disks().any(|disk| experience.suspect_disks.contains(&disk.number));
        self.limits.for_step(is_doubtful, self.memory.waited)
    }

    /// Whether any job may still end by itself. One that was given up too early shows that by writing.
    pub(super) fn has_live_jobs(&self) -> bool {
        let now = self.machine.now();
        let is_recent = |job: &Job| self.limit(job).is_none_or(|it| now - job.progressed < it);
        self.jobs
            .values()
            .any(|job| !job.is_abandoned || now < job.abandoned + DYING || is_recent(job))
    }
}

fn and_more(count: usize) -> String {
    if count > 1 { format!(" and {} more", count - 1) } else { String::new() }
}
