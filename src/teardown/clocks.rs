//! The clock of each slow job and of the whole teardown: when and why a step times out.
//!
//! A job's clock runs from its last sign of progress, which `diagnosis.rs` defines. It may run for
//! `rd.shutdown.timeout.data` while a disk that is alive has the job's requests, and for
//! `rd.shutdown.timeout.umount` otherwise. A resource or device that has timed out before gets at
//! most 3 s, as does every step once `rd.shutdown.timeout` is nearly spent.

use super::diagnosis::{Diagnosis, diagnose};
use super::jobs::{Job, Jobs};
use super::machine::{JobId, Machine};
use super::progress::Progress;
use super::remedies::{QUEUE_CHECK, Remedies};
use super::retries::Retries;
use super::timeouts::Timeouts;
use crate::storage::{DeviceNumber, NodeId, Operation, Step, StepKey, StepKind};
use std::collections::BTreeMap;
use std::time::Duration;

/// How often progress is sampled and the clocks are read.
pub const TICK: Duration = Duration::from_millis(250);
/// How long an interrupted worker gets to exit. Until then it is not known whether it holds anything.
const EXIT_GRACE: Duration = Duration::from_secs(1);
/// When a wait is first told on the console, and how often again.
const FIRST_NOTICE: Duration = Duration::from_secs(5);
const NOTICE_INTERVAL: Duration = Duration::from_secs(60);

/// What the executor is to do about a silent job.
pub enum Due {
    /// Start this step beside it, on a node of the job's graph.
    Remedy(JobId, Step),
    TimeOut(JobId, Expiry),
}

pub struct Expiry {
    pub silence: Duration,
    /// The devices that held its requests.
    pub devices: Vec<DeviceNumber>,
    /// If it waited for a disk that is alive: that, and the option that has ended the wait.
    pub live_disk: Option<(NodeId, &'static str)>,
    /// `rd.shutdown.deadline` has ended it, and no timeout.
    pub is_cut_short: bool,
}

struct Clock {
    /// When the job last showed progress.
    active: Duration,
    /// When the dirty data last fell to a new low, which cannot go on for ever.
    productive: Duration,
    announced: Option<Duration>,
    diagnosis: Diagnosis,
}

impl Clock {
    fn silence(&self, now: Duration) -> Duration {
        now.saturating_sub(self.active)
    }
}

pub struct Clocks {
    pub timeouts: Timeouts,
    /// The time that counts against `rd.shutdown.timeout`.
    pub waited: Duration,
    /// From then on no job is waited for longer than a [`TICK`] or two, whatever its progress.
    pub cutoff: Option<Duration>,
    clocks: BTreeMap<JobId, Clock>,
    progress: Progress,
    remedies: Remedies,
    last_progress: Duration,
    last_tick: Duration,
    last_writing_notice: Duration,
}

impl Clocks {
    pub fn new(timeouts: Timeouts, waited: Duration, now: Duration) -> Self {
        Self {
            timeouts,
            waited,
            cutoff: None,
            clocks: BTreeMap::new(),
            progress: Progress::default(),
            remedies: Remedies::default(),
            last_progress: now,
            last_tick: now,
            last_writing_notice: now,
        }
    }

    pub fn is_overdue(&self) -> bool {
        self.timeouts.is_overdue(self.waited)
    }

    pub fn is_past_cutoff(&self, now: Duration) -> bool {
        self.cutoff.is_some_and(|cutoff| now >= cutoff)
    }

    pub fn note_progress(&mut self, now: Duration) {
        self.last_progress = now;
    }

    /// For when a layer has been released or has begun to write out, which can dirty the next.
    pub fn expect_more_dirty_data(&mut self) {
        self.progress.restart();
    }

    pub fn forget(&mut self, job: JobId) {
        self.clocks.remove(&job);
    }

    /// Counts the time from `start` to `now` against the total, unless it brought progress.
    pub fn count_wait(&mut self, start: Duration, now: Duration) {
        let is_exempt = !self.timeouts.total_bounds_data
            && self.clocks.values().any(|clock| clock.diagnosis.live_disk.is_some());
        if now > self.last_progress + TICK && !is_exempt {
            self.waited += now.saturating_sub(start);
        }
    }

    /// Whether the watchdog may be fed: no job has been silent with no timeout to end that.
    pub fn is_bounded(&self, jobs: &Jobs, retries: &Retries, now: Duration) -> bool {
        let total_applies = |clock: &Clock| {
            self.timeouts.total.is_some()
                && (self.timeouts.total_bounds_data || clock.diagnosis.live_disk.is_none())
        };
        now < self.last_progress + FIRST_NOTICE
            || self.cutoff.is_some()
            || (self.clocked(jobs)).all(|(_, job, clock)| {
                total_applies(clock) || self.timeout(job, clock, retries).is_some()
            })
    }

    /// True until [`EXIT_GRACE`] after the job times out, and again if it then makes progress.
    pub fn is_worth_waiting_for(
        &self,
        id: JobId,
        job: &Job,
        retries: &Retries,
        now: Duration,
    ) -> bool {
        let is_within_timeout = |clock: &Clock| {
            self.timeout(job, clock, retries).is_none_or(|timeout| clock.silence(now) < timeout)
        };
        if self.is_past_cutoff(now) {
            return job.timed_out.is_none();
        }
        job.timed_out.is_none_or(|when| now < when + EXIT_GRACE)
            || self.clocks.get(&id).is_some_and(is_within_timeout)
    }

    /// Whether a job is getting on, or waits for a disk that is alive.
    pub fn is_writing(&self, id: JobId, now: Duration) -> bool {
        self.clocks.get(&id).is_none_or(|clock| {
            clock.diagnosis.live_disk.is_some() || now < clock.active + 4 * TICK
        })
    }

    /// Once a [`TICK`]: samples progress, tells the console of long waits, and returns what is due.
    pub fn tick(
        &mut self,
        machine: &mut impl Machine,
        jobs: &Jobs,
        retries: &mut Retries,
    ) -> Vec<Due> {
        let now = machine.now();
        if now < self.last_tick + TICK {
            return Vec::new();
        }
        self.last_tick = now;
        self.advance_clocks(machine, jobs, retries, now);
        self.announce_waits(jobs, retries, now);
        self.find_due(jobs, retries, now)
    }

    fn advance_clocks(
        &mut self,
        machine: &mut impl Machine,
        jobs: &Jobs,
        retries: &mut Retries,
        now: Duration,
    ) {
        // A late job that no worker ever reported needs a clock too.
        let start = |job: &Job| job.started.or(job.late_since).filter(|&start| now >= start + TICK);
        let slow: Vec<_> =
            jobs.iter().filter_map(|(id, job)| Some((id, job, start(job)?))).collect();
        if slow.is_empty() && !jobs.is_empty() {
            return;
        }
        let unwritten = self.progress.sample(machine);
        let mut has_progressed = unwritten.is_some();
        for &(id, job, start) in &slow {
            let diagnosis =
                diagnose(id, job, retries.silent_devices(), &mut self.progress, machine);
            retries.on_drained(&diagnosis.drained);
            let clock = self.clocks.entry(id).or_insert_with(|| Clock {
                active: start,
                productive: start,
                announced: None,
                diagnosis: Diagnosis::default(),
            });
            if unwritten.is_some() && diagnosis.may_be_writing {
                clock.productive = now;
            }
            // The disk has answered or gone offline. Either way the job can now go on.
            let disk_has_let_go = clock.diagnosis.live_disk.is_some()
                && diagnosis.live_disk.is_none()
                && diagnosis.unreachable.is_empty()
                && job.timed_out.is_none();
            let is_active = (diagnosis.is_active || disk_has_let_go)
                && now.saturating_sub(clock.productive) < self.timeouts.for_unproductive_activity();
            if is_active || clock.productive == now {
                (clock.active, has_progressed) = (now, true);
            }
            clock.diagnosis = diagnosis;
        }
        self.let_sync_all_follow(jobs);
        if has_progressed {
            self.last_progress = now;
        }
        if let Some(unwritten) = unwritten {
            retries.on_writeback();
            if now >= self.last_writing_notice + FIRST_NOTICE {
                self.last_writing_notice = now;
                log::info!("still writing: {} MiB to go", unwritten.div_ceil(1024));
            }
        }
    }

    /// sync(2) waits for the same file systems as the other jobs, so their progress is its own.
    fn let_sync_all_follow(&mut self, jobs: &Jobs) {
        let latest = self.clocks.values().map(|clock| clock.active).max();
        for (id, _) in jobs.iter().filter(|(_, job)| job.step().operation == Operation::SyncAll) {
            self.clocks.entry(id).and_modify(|clock| clock.active = latest.unwrap_or(clock.active));
        }
    }

    /// The jobs that have a clock and have not timed out.
    fn clocked<'a>(&'a self, jobs: &'a Jobs) -> impl Iterator<Item = (JobId, &'a Job, &'a Clock)> {
        let all = self.clocks.iter().filter_map(|(&id, clock)| Some((id, jobs.get(id)?, clock)));
        all.filter(|(_, job, _)| job.timed_out.is_none())
    }

    fn timeout(&self, job: &Job, clock: &Clock, retries: &Retries) -> Option<Duration> {
        match clock.diagnosis.live_disk {
            Some(_) => self.timeouts.for_live_disk(self.waited),
            None => self.step_timeout(job, retries),
        }
    }

    fn step_timeout(&self, job: &Job, retries: &Retries) -> Option<Duration> {
        let StepKey { resource: key, kind } = job.step_key();
        let mut devices = job.io_path().devices.iter().filter_map(|&it| job.plan.graph.device(it));
        let has_timed_out_before = matches!(kind, StepKind::Force | StepKind::Disconnect)
            || retries.has_timed_out(&key)
            || devices.any(|device| retries.silent_devices().contains(&device.number));
        self.timeouts.for_step(has_timed_out_before, self.waited)
    }

    fn announce_waits(&mut self, jobs: &Jobs, retries: &Retries, now: Duration) {
        let is_due = |clock: &Clock| {
            now >= clock.active + FIRST_NOTICE
                && clock.announced.is_none_or(|last| now >= last + NOTICE_INTERVAL)
        };
        let due: Vec<_> = self.clocked(jobs).filter(|(_, _, clock)| is_due(clock)).collect();
        let on_live_disk = due.iter().find(|(_, _, clock)| clock.diagnosis.live_disk.is_some());
        let Some(&(_, job, clock)) = on_live_disk.or(due.first()) else { return };
        let own = self.timeout(job, clock, retries).map(|it| it.saturating_sub(clock.silence(now)));
        let total = (self.timeouts.until_overdue(self.waited))
            .filter(|_| self.timeouts.total_bounds_data || clock.diagnosis.live_disk.is_none());
        let cutoff = self.cutoff.map(|cutoff| cutoff.saturating_sub(now));
        let until =
            match own.into_iter().chain(cutoff).chain(total.filter(|it| !it.is_zero())).min() {
                Some(rest) => format!("at most {} s more", rest.as_secs() + 1),
                None => "with no time limit".to_owned(),
            };
        let disk = clock.diagnosis.live_disk.map(|disk| job.plan.graph.resource(disk));
        let disk = disk.map(|disk| format!("{disk}, which is alive but silent, under "));
        let (disk, more) = (disk.unwrap_or_default(), and_more(due.len()));
        log::info!("waiting for {disk}{}{more}; {until}", job.name());
        // One line stands for all that are silent now.
        for clock in self.clocks.values_mut().filter(|clock| clock.silence(now) > TICK) {
            clock.announced = Some(now);
        }
    }

    fn find_due(&mut self, jobs: &Jobs, retries: &mut Retries, now: Duration) -> Vec<Due> {
        // Abandoning a job drops its dirty pages, which the other jobs would take for progress. So
        // the jobs that are within a tenth of their timeout expire with it.
        let is_anything_due = self.clocked(jobs).any(|(_, job, clock)| {
            let timeout = match clock.diagnosis.unreachable.is_empty() {
                true => self.timeout(job, clock, retries),
                false => self.step_timeout(job, retries),
            };
            timeout.is_some_and(|timeout| clock.silence(now) >= timeout)
        });
        let mut due = Vec::new();
        for id in self.clocked(jobs).map(|(id, _, _)| id).collect::<Vec<_>>() {
            let (Some(job), Some(clock)) = (jobs.get(id), self.clocks.get(&id)) else { continue };
            let silence = clock.silence(now);
            let has_passed = |timeout: Option<Duration>| {
                timeout.is_some_and(|it| silence >= if is_anything_due { it - it / 10 } else { it })
            };
            let is_past_step_timeout = has_passed(self.step_timeout(job, retries));
            let has_expired = has_passed(self.timeout(job, clock, retries));
            let mut steps = Vec::new();
            let mut is_being_freed = false;
            if !job.is_remedy() && (is_past_step_timeout || silence >= QUEUE_CHECK) {
                let diagnosis = &clock.diagnosis;
                is_being_freed = is_past_step_timeout
                    && self.remedies.disconnect(job, diagnosis, now, &mut steps);
                self.remedies.check_queues(job, diagnosis, is_past_step_timeout, now, &mut steps);
            }
            due.extend(steps.into_iter().map(|step| Due::Remedy(id, step)));
            if self.is_past_cutoff(now) && !has_expired {
                let cut_short = |expiry| Expiry { live_disk: None, is_cut_short: true, ..expiry };
                due.extend(self.expiry(id, silence).map(|it| Due::TimeOut(id, cut_short(it))));
            } else if is_being_freed {
                // The disk is being disconnected, and the job gets the short timeout to see its
                // requests fail.
                let disks =
                    clock.diagnosis.unreachable.iter().filter_map(|&it| job.plan.graph.device(it));
                retries.on_silent(disks.map(|disk| disk.number));
                self.clocks.entry(id).and_modify(|clock| clock.active = now);
            } else if has_expired {
                due.extend(self.expiry(id, silence).map(|expiry| Due::TimeOut(id, expiry)));
            }
        }
        due
    }

    fn expiry(&self, id: JobId, silence: Duration) -> Option<Expiry> {
        let Clock { diagnosis, active, .. } = self.clocks.get(&id)?;
        let option = match self.timeouts.total_bounds_data && self.is_overdue() {
            true => "rd.shutdown.timeout",
            false => "rd.shutdown.timeout.data",
        };
        let live_disk = diagnosis.live_disk.map(|disk| (disk, option));
        // Also mark the disks outside this job's I/O path that were stalled for nine tenths of the
        // wait, so that they do not get a full timeout again.
        let others = (diagnosis.foreign_stalls.iter())
            .filter(|&&(_, since)| live_disk.is_some() && since <= *active + silence / 10);
        let devices = diagnosis.holding.iter().copied().chain(others.map(|&(disk, _)| disk));
        Some(Expiry { silence, devices: devices.collect(), live_disk, is_cut_short: false })
    }
}

pub fn and_more(count: usize) -> String {
    if count > 1 { format!(" and {} more", count - 1) } else { String::new() }
}
