//! The clock of each slow job. It gathers the facts, and the gate says when the job is given up.
//!
//! A job's clock runs from its last sign of progress, which `diagnosis.rs` defines. One that waits
//! for a device which is cut off goes by that device's clock instead, in `outages.rs`.

use super::diagnosis::{Diagnosis, diagnose};
use super::jobs::{Job, Jobs};
use super::machine::{JobId, Machine, Outcome};
use super::notices::Notices;
use super::outages::{Outages, Situation};
use super::progress::Progress;
use super::retries::Retries;
use super::written::{self, Written};
use crate::gate::{Facts, Gate, Permit, Stake, Wait};
use crate::storage::{DeviceNumber, NodeId, Operation, Plan, Step, StepKind};
use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

/// How often progress is sampled and the clocks are read.
pub const TICK: Duration = Duration::from_millis(250);
/// How long an interrupted worker gets to exit. Until then it is not known whether it holds anything.
const EXIT_GRACE: Duration = Duration::from_secs(1);
/// From then on a job counts as silent, and so often its devices are asked whether they queue.
const SILENT: Duration = Duration::from_secs(1);
/// So long after anything is given up, a fall of the dirty data may only be its pages being dropped.
const DROPPING: Duration = Duration::from_secs(5);

/// What the executor is to do. Nodes are those of the latest plan.
pub enum Due {
    /// Start this step beside the plan.
    Remedy(Box<Step>),
    GiveUpDevice(NodeId, Permit),
    TimeOut(JobId, Expiry),
}

pub struct Expiry {
    pub permit: Permit,
    pub silence: Duration,
    /// The devices that held its requests.
    pub devices: Vec<DeviceNumber>,
    /// If it waited for a disk that is alive.
    pub live_disk: Option<NodeId>,
}

struct Clock {
    began: Duration,
    /// When the job last showed progress.
    active: Duration,
    /// When the dirty data last fell to a new low, which cannot go on for ever.
    productive: Duration,
    /// Until then it may be seeing its requests fail.
    not_due_before: Duration,
    diagnosis: Diagnosis,
    wait: Wait,
    /// The gate's last answer.
    verdict: Result<Permit, Option<Duration>>,
    /// For a sync: the permit to signal processes without waiting for it.
    may_signal: Option<Permit>,
}

impl Clock {
    fn silence(&self, now: Duration) -> Duration {
        now.saturating_sub(self.active)
    }
}

pub struct Clocks {
    pub gate: Gate,
    /// When the deadline ends the work in hand.
    pub cutoff: Option<Duration>,
    clocks: BTreeMap<JobId, Clock>,
    outages: Outages,
    progress: Progress,
    written: Written,
    notices: Notices,
    has_asked_init: bool,
    last_progress: Duration,
    last_tick: Duration,
    last_queue_check: Duration,
    dropping_until: Duration,
}

impl Clocks {
    pub fn new(gate: Gate, now: Duration) -> Self {
        Self {
            gate,
            cutoff: None,
            clocks: BTreeMap::new(),
            outages: Outages::default(),
            progress: Progress::default(),
            written: Written::default(),
            notices: Notices::new(now),
            has_asked_init: false,
            last_progress: now,
            last_tick: now,
            last_queue_check: Duration::ZERO,
            dropping_until: Duration::ZERO,
        }
    }

    pub fn is_overdue(&self) -> bool {
        self.gate.until_overdue() == Some(Duration::ZERO)
    }

    pub fn is_past_cutoff(&self, now: Duration) -> bool {
        self.cutoff.is_some_and(|cutoff| now >= cutoff)
    }

    pub fn note_progress(&mut self, now: Duration) {
        self.last_progress = now;
    }

    /// The time of the processes' grace and of the hooks comes on top of the floors, as under systemd.
    pub fn postpone(&mut self, by: Duration) {
        self.outages.postpone(by);
        for clock in self.clocks.values_mut() {
            clock.active += by;
            clock.productive += by;
        }
    }

    /// For when a layer has been released or has begun to write out, which can dirty the next.
    pub fn expect_more_dirty_data(&mut self) {
        self.progress.restart();
    }

    /// For when a process or a hook may write again.
    pub fn forget_what_is_written(&mut self, now: Duration) {
        self.written.forget(now);
    }

    pub fn on_finished(&mut self, id: JobId, job: &Job, outcome: &Outcome) {
        self.clocks.remove(&id);
        match &job.step().operation {
            Operation::CheckQueue(device) => self.progress.note_queue(device.number, outcome),
            Operation::FailMembers { array, .. } => self.outages.on_members_failed(array.number),
            _ if outcome.is_ok() => self.written.note(job, true),
            _ => {}
        }
    }

    /// Counts the time from `start` to `now` against the total, unless it brought progress.
    fn count_wait(&mut self, start: Duration, now: Duration) {
        let counts = self
            .clocks
            .values()
            .all(|clock| clock.verdict.is_ok() || self.gate.total_applies_to(clock.wait));
        if now > self.last_progress + TICK && counts {
            self.gate.waited += now.saturating_sub(start);
        }
    }

    /// Whether the watchdog may be fed: no job has been silent with no timeout to end that.
    pub fn is_bounded(&self, now: Duration) -> bool {
        now < self.last_progress + super::notices::FIRST
            || self.clocks.values().all(|clock| clock.verdict != Err(None))
    }

    /// True until [`EXIT_GRACE`] after the job times out, and again if it then makes progress.
    pub fn is_worth_waiting_for(&self, id: JobId, job: &Job, now: Duration) -> bool {
        let Some((when, _)) = job.timed_out else { return true };
        !self.is_past_cutoff(now)
            && (now < when + EXIT_GRACE
                || self.clocks.get(&id).is_some_and(|it| it.verdict.is_err()))
    }

    /// Whether a job is getting on, or waits for a disk that is alive.
    pub fn is_writing(&self, id: JobId, now: Duration) -> bool {
        self.clocks
            .get(&id)
            .is_none_or(|clock| clock.diagnosis.live_disk.is_some() || clock.silence(now) < SILENT)
    }

    /// The permit to signal processes though this sync has not ended.
    pub fn may_signal(&self, id: JobId, job: &Job) -> Option<Permit> {
        job.timed_out.map(|(_, permit)| permit).or_else(|| self.clocks.get(&id)?.may_signal)
    }

    /// Counts the wait since `start`. Once a [`TICK`], it also samples progress, asks the gate, and
    /// tells the console of long waits.
    pub fn tick(
        &mut self,
        machine: &mut impl Machine,
        start: Duration,
        latest: &Plan,
        jobs: &Jobs,
        retries: &mut Retries,
    ) -> Vec<Due> {
        let now = machine.now();
        if now < self.last_tick + TICK {
            self.count_wait(start, now);
            return Vec::new();
        }
        self.last_tick = now;
        self.gate.time_left = self.cutoff.map(|cutoff| cutoff.saturating_sub(now));
        self.advance(machine, jobs, retries, now);
        self.count_wait(start, now);
        if !self.clocks.is_empty() && !std::mem::replace(&mut self.has_asked_init, true) {
            self.gate.waited_by_init = machine.waited_by_init();
        }
        let mut due = self.watch_outages(machine, latest, jobs, retries, now);
        due.extend(self.checks(latest, jobs, now).into_iter().map(Box::new).map(Due::Remedy));
        due.extend(self.ask_gate(machine, jobs, retries, now));
        if due.iter().any(|it| !matches!(it, Due::Remedy(_))) {
            self.dropping_until = now + DROPPING;
        }
        let waits = self.clocks.iter().filter_map(|(&id, clock)| {
            let job = jobs.get(id).filter(|job| job.timed_out.is_none() && !job.is_remedy())?;
            Some((
                job,
                clock.wait,
                clock
                    .diagnosis
                    .live_disk
                    .or(clock.diagnosis.idle_disk.filter(|_| clock.wait == Wait::LiveDisk)),
                lasted(clock, now),
                clock.verdict.err()?,
            ))
        });
        self.notices.tell_of_waits(waits, now);
        due
    }

    fn advance(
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
                began: start,
                active: start,
                productive: start,
                not_due_before: start,
                diagnosis: Diagnosis::default(),
                wait: Wait::Other,
                verdict: Err(Some(TICK)),
                may_signal: None,
            });
            let is_dropping = now < self.dropping_until && clock.silence(now) > SILENT * 2;
            if unwritten.is_some() && diagnosis.may_be_writing && !is_dropping {
                clock.productive = now;
            }
            // The disk has answered, come back or gone offline. Either way the job can now go on.
            let was_held =
                clock.diagnosis.live_disk.is_some() || !clock.diagnosis.cut_off.is_empty();
            let is_held = diagnosis.live_disk.is_some() || !diagnosis.cut_off.is_empty();
            let has_come_back = !clock.diagnosis.cut_off.is_empty() && diagnosis.cut_off.is_empty();
            let disk_has_let_go = ((was_held && !is_held) || has_come_back)
                && job.timed_out.is_none()
                && now >= clock.not_due_before;
            let is_active = (diagnosis.is_active || disk_has_let_go)
                && now.saturating_sub(clock.productive) < self.gate.max_unproductive_activity();
            if is_active || clock.productive == now {
                (clock.active, has_progressed) = (now, true);
            }
            if diagnosis.is_flushing {
                self.written.note(job, false);
            }
            clock.wait = diagnosis.wait(job);
            clock.diagnosis = diagnosis;
        }
        if has_progressed {
            self.last_progress = now;
        }
        if let Some(unwritten) = unwritten {
            retries.on_writeback();
            self.notices.tell_of_writing(unwritten, now);
        }
    }

    fn watch_outages(
        &mut self,
        machine: &mut impl Machine,
        latest: &Plan,
        jobs: &Jobs,
        retries: &mut Retries,
        now: Duration,
    ) -> Vec<Due> {
        let diagnoses = || self.clocks.values().map(|clock| &clock.diagnosis);
        let in_the_way: HashSet<_> = diagnoses().flat_map(|it| &it.cut_off).copied().collect();
        // A disk that nothing waits for may share an array or a controller with one that is in the way.
        let devices = latest.graph.devices().filter(|(_, device)| {
            in_the_way.contains(&device.number) || (device.is_remote() && !in_the_way.is_empty())
        });
        let cut_off =
            devices.filter(|(_, device)| self.progress.device(machine, device).is_cut_off());
        let cut_off: Vec<NodeId> = cut_off.map(|(node, _)| node).collect();
        let situation =
            Situation { now, gate: &self.gate, plan: latest, jobs, written: &self.written };
        let actions = self.outages.tick(&situation, &cut_off, &in_the_way);
        for &(node, permit) in &actions.given_up {
            let Some(device) = latest.graph.device(node) else { continue };
            retries.on_silent([device.number], permit);
            let waiting =
                self.clocks.values_mut().filter(|it| it.diagnosis.cut_off.contains(&device.number));
            waiting.for_each(|clock| clock.not_due_before = now + self.gate.moment(permit));
        }
        let given_up = actions.given_up.into_iter().map(|(node, it)| Due::GiveUpDevice(node, it));
        given_up.chain(actions.steps.into_iter().map(Box::new).map(Due::Remedy)).collect()
    }

    /// The harmless steps that find out more about the silent jobs.
    fn checks(&mut self, latest: &Plan, jobs: &Jobs, now: Duration) -> Vec<Step> {
        let silent = || {
            let clocks = self.clocks.iter().filter(|(_, clock)| clock.silence(now) >= SILENT);
            let silent = clocks.filter_map(|(&id, clock)| Some((jobs.get(id)?, clock)));
            silent.filter(|(job, _)| job.timed_out.is_none() && !job.is_remedy())
        };
        if now < self.last_queue_check + SILENT || silent().next().is_none() {
            return Vec::new();
        }
        let suspects: HashSet<_> = silent().flat_map(|(_, it)| &it.diagnosis.may_queue).collect();
        let devices =
            latest.graph.devices().filter(|(_, device)| suspects.contains(&device.number));
        let check = |(node, it): (_, &_)| {
            Step::new(node, StepKind::CheckQueue, Operation::CheckQueue(Clone::clone(it)))
        };
        let mut steps: Vec<Step> = devices.map(check).collect();
        self.progress.keep_queues(|device| suspects.contains(device));

        let would_learn = |(job, _): (&Job, _)| {
            job.io_path().has_server()
                && !self.written.has_reached_servers_of(job)
                && written::nobody_writes_to_servers_of(job, latest)
        };
        if !jobs.values().any(Job::is_sync_all) && silent().any(would_learn) {
            steps.push(Step::new(
                latest.graph.all_filesystems,
                StepKind::LastSync,
                Operation::SyncAll,
            ));
        }
        self.last_queue_check = now;
        steps
    }

    fn ask_gate(
        &mut self,
        machine: &mut impl Machine,
        jobs: &Jobs,
        retries: &mut Retries,
        now: Duration,
    ) -> Vec<Due> {
        let mut clocked: Vec<_> =
            self.clocks.keys().filter_map(|&id| Some((id, jobs.get(id)?))).collect();
        // sync(2) waits for the same file systems as the other jobs, and so follows their verdicts.
        clocked.sort_by_key(|(_, job)| job.is_sync_all());
        let (mut due, mut others) = (Vec::new(), Others::default());
        for (id, job) in clocked {
            let (mut verdict, mut may_signal) = self.verdicts(machine, id, job, retries, now);
            let Some(clock) = self.clocks.get_mut(&id) else { continue };
            if job.is_sync_all() {
                (verdict, may_signal) = others.follow(clock, verdict, may_signal, &self.gate, now);
            } else if job.step().operation.target().is_none() {
                others.add(clock, verdict, may_signal.filter(|_| job.is_sync()), job.is_sync());
            }
            if job.is_sync() && clock.may_signal.is_none() && may_signal.is_some() {
                retries.on_learned();
            }
            (clock.verdict, clock.may_signal) = (verdict, clock.may_signal.or(may_signal));
            if let (Ok(permit), None) = (verdict, job.timed_out) {
                due.push(Due::TimeOut(id, expiry(clock, permit, now)));
            }
        }
        due
    }

    /// On giving the job up, and on signalling processes without waiting for it.
    fn verdicts(
        &self,
        machine: &mut impl Machine,
        id: JobId,
        job: &Job,
        retries: &Retries,
        now: Duration,
    ) -> (Result<Permit, Option<Duration>>, Option<Permit>) {
        let Some(clock @ Clock { diagnosis, wait, .. }) = self.clocks.get(&id) else {
            return (Err(None), None);
        };
        let is_for_server = matches!(wait, Wait::FileServer | Wait::FuseDaemon);
        // sync(2) does not wait for what FUSE is writing back.
        let is_synced =
            is_for_server && self.written.has_synced_all() && !machine.is_writing_back();
        let stake = match wait {
            _ if is_synced && self.written.has_reached_servers_of(job) => Stake::Nothing,
            Wait::Other
                if job.io_path().devices.is_empty() && job.step().operation.target().is_none() =>
            {
                Stake::Nothing
            }
            Wait::Other => Stake::GivenUp,
            _ => Stake::Unwritten,
        };
        let earlier =
            if diagnosis.live_disk.is_some() { None } else { retries.earlier_permit(job) };
        let facts = Facts { wait: *wait, stake, lasted: lasted(clock, now), earlier };
        let mut verdict = self.gate.ask(facts);
        let outages = diagnosis.cut_off.iter().filter_map(|&device| self.outages.time_left(device));
        let moment = clock.not_due_before.checked_sub(now).filter(|it| !it.is_zero());
        let longest = outages.chain(moment.map(Some)).reduce(|one, other| Some(one?.max(other?)));
        if let Some(left) = longest.filter(|_| *wait != Wait::Process && !self.is_past_cutoff(now))
        {
            let is_its_cause = diagnosis.live_disk.is_none() && !job.io_path().has_server();
            let own = if is_its_cause { None } else { verdict.err() };
            verdict = Err(own.map_or(left, |own| Some(own?.max(left?))));
        }

        let has_written = is_synced || (diagnosis.is_flushing && !diagnosis.cut_off.is_empty());
        let stake = if has_written { Stake::Nothing } else { Stake::Unwritten };
        let before_signal =
            Facts { stake, earlier, ..Facts::of(Wait::SyncBeforeSignal, facts.lasted) };
        (verdict, self.gate.ask(before_signal).ok().filter(|_| diagnosis.live_disk.is_none()))
    }
}

/// What the jobs beside sync(2) have come to.
#[derive(Default)]
struct Others {
    /// The longest that one is still waited for.
    time_left: Option<Option<Duration>>,
    given_up: Option<Permit>,
    last_active: Duration,
    syncs: Vec<Option<Permit>>,
}

impl Others {
    fn add(
        &mut self,
        clock: &Clock,
        verdict: Result<Permit, Option<Duration>>,
        may_signal: Option<Permit>,
        is_sync: bool,
    ) {
        match verdict {
            Ok(permit) => self.given_up = self.given_up.max(Some(permit)),
            Err(left) => {
                self.time_left = Some(self.time_left.map_or(left, |it| Some(it?.max(left?))));
            }
        }
        self.last_active = self.last_active.max(clock.active);
        self.syncs.extend(is_sync.then_some(clock.may_signal.or(may_signal)));
    }

    fn follow(
        &self,
        clock: &mut Clock,
        verdict: Result<Permit, Option<Duration>>,
        may_signal: Option<Permit>,
        gate: &Gate,
        now: Duration,
    ) -> (Result<Permit, Option<Duration>>, Option<Permit>) {
        let has_own_cause = clock.diagnosis.live_disk.is_some();
        // It has got as far as they have, if it too waits in a flush.
        let as_theirs = crate::gate::after(self.syncs.iter().copied())
            .filter(|_| clock.diagnosis.is_flushing && !self.syncs.is_empty() && !has_own_cause);
        let verdict = match (self.time_left, self.given_up) {
            (Some(left), _) => {
                clock.active = clock.active.max(self.last_active);
                Err(left)
            }
            (None, earlier @ Some(_)) if !has_own_cause && now >= clock.not_due_before => {
                gate.ask(Facts { earlier, ..Facts::of(Wait::SyncAll, clock.silence(now)) })
            }
            (None, _) => verdict,
        };
        (verdict, may_signal.or(as_theirs))
    }
}

/// A process's grace runs whatever it does.
fn lasted(clock: &Clock, now: Duration) -> Duration {
    if clock.wait == Wait::Process { now.saturating_sub(clock.began) } else { clock.silence(now) }
}

fn expiry(clock: &Clock, permit: Permit, now: Duration) -> Expiry {
    let (Clock { diagnosis, active, .. }, silence) = (clock, lasted(clock, now));
    // A process's time says nothing of the disks that it has open.
    if clock.wait == Wait::Process {
        return Expiry { permit, silence, devices: Vec::new(), live_disk: None };
    }
    // Also mark the disks outside this job's I/O path that were stalled for nine tenths of the
    // wait, so that they do not get a full timeout again.
    let others = (diagnosis.foreign_stalls.iter())
        .filter(|&&(_, since)| diagnosis.live_disk.is_some() && since <= *active + silence / 10);
    let devices = diagnosis.holding.iter().copied().chain(others.map(|&(disk, _)| disk));
    Expiry { permit, silence, devices: devices.collect(), live_disk: diagnosis.live_disk }
}
