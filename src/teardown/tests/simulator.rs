//! A machine that carries out steps on a [`World`], with faults.
//!
//! It panics at a step that is out of order, or that discards what could still have been written.
//! With `PIVOTDOWN_TRACE` set, a test that fails shows each step.

mod operations;

use super::world::World;
use crate::storage::probe::health::{Counters, Health};
use crate::storage::{Device, DeviceNumber, Operation, ResourceKey, Snapshot};
use crate::teardown::machine::{Event, Failure, JobId, Machine, Outcome, Round};
use crate::teardown::written::FLUSH;
use fastrand::Rng;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::LazyLock;
use std::time::Duration;

const MAX_SLEEP: Duration = Duration::from_secs(4);

/// What goes wrong with the release of one resource.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Busy so many times, then fine.
    Flaky(u32),
    /// Shows progress in this one way for so long, then ends well.
    Slow(Sign, Duration),
    Busy,
    /// The call reports success, and nothing changes. An unmount cannot do that.
    Lies,
    Hangs,
}

/// Only a mount can show the last two.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sign {
    DirtyDataFalls,
    DisksComplete,
    WorkerComputes,
}

impl Fault {
    pub fn lasts(self) -> bool {
        !matches!(self, Self::Flaky(_) | Self::Slow(..))
    }
}

/// A disk, a multipath map or a server answers nothing from the start until this time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    pub until: Duration,
    pub health: Health,
    /// Linux 6.1 does not count a flush as in flight.
    pub shows_requests: bool,
}

impl Outage {
    pub fn new(until: Duration, health: Health) -> Self {
        Self { until, health, shows_requests: true }
    }
}

struct Running {
    end: Duration,
    outcome: Outcome,
    /// The devices that must answer before it can end.
    devices: Vec<DeviceNumber>,
    /// The file system that it writes out.
    syncs: Option<DeviceNumber>,
    releases: Option<ResourceKey>,
    sign: Option<Sign>,
    /// The process that it waits for.
    awaits: Option<i32>,
    /// The array whose mutex it holds.
    holds: Option<DeviceNumber>,
}

pub struct Simulator {
    pub world: World,
    pub faults: HashMap<ResourceKey, Fault>,
    pub outages: HashMap<DeviceNumber, Outage>,
    /// Each file system with unwritten data, and the devices below it.
    pub dirty: HashMap<DeviceNumber, Vec<DeviceNumber>>,
    /// The disks that fail every request, since they were disconnected or lost their server.
    pub failed: HashSet<DeviceNumber>,
    pub wiped: HashSet<DeviceNumber>,
    /// An outage that lasts longer than this may cost data.
    pub longest_wait: Duration,
    /// The same for one server, in place of that.
    pub longest_waits: HashMap<DeviceNumber, Duration>,
    /// The processes that are saving, and when each will have written.
    saving: BTreeMap<i32, Duration>,
    /// The members that md has been told are faulty.
    faulty: HashSet<DeviceNumber>,
    last_event: Duration,
    pub now: Duration,
    pub oversleeps: bool,
    suspended: HashSet<DeviceNumber>,
    completed: HashMap<DeviceNumber, u64>,
    /// Each device, and those that its requests pass through.
    below: HashMap<DeviceNumber, Vec<DeviceNumber>>,
    random: Rng,
    round: Option<Round>,
    running: BTreeMap<JobId, Running>,
    events: Vec<Event>,
    snapshots: usize,
}

impl Simulator {
    pub fn new(world: World, random: Rng) -> Self {
        let on_disk = world
            .snapshot
            .mounts
            .iter()
            .filter(|it| ["ext4", "nfs", "fuse"].contains(&&*it.fstype));
        let below = |device| (device, world.devices_below(ResourceKey::Device(device)));
        Self {
            dirty: on_disk.map(|mount| below(mount.filesystem)).collect(),
            below: world.snapshot.devices.iter().map(|device| below(device.number)).collect(),
            world,
            faults: HashMap::new(),
            outages: HashMap::new(),
            failed: HashSet::new(),
            wiped: HashSet::new(),
            longest_wait: Duration::MAX,
            longest_waits: HashMap::new(),
            saving: BTreeMap::new(),
            faulty: HashSet::new(),
            last_event: Duration::ZERO,
            now: Duration::ZERO,
            oversleeps: true,
            suspended: HashSet::new(),
            completed: HashMap::new(),
            random,
            round: None,
            running: BTreeMap::new(),
            events: Vec::new(),
            snapshots: 0,
        }
    }

    /// The dirty file systems whose disks all answer, or will in time.
    pub fn writable_data(&self) -> impl Iterator<Item = (&DeviceNumber, &Vec<DeviceNumber>)> {
        self.dirty.iter().filter(move |(_, devices)| !devices.iter().any(|it| self.is_dead(it)))
    }

    /// For when the teardown has gone. The calls that could end do so, and the others hang on unseen.
    pub fn abandon_jobs(&mut self) {
        let can_end = |it: &Running| it.end < Duration::MAX && !self.is_blocked(it);
        let ending = self.running.iter().filter(|(_, it)| can_end(it)).map(|(&job, _)| job);
        ending.collect::<Vec<_>>().into_iter().for_each(|job| self.finish(job));
        // What they hold is busy, and the next teardown cannot know that without trying.
        let hanging = std::mem::take(&mut self.running).into_values().filter_map(|it| it.releases);
        self.faults.extend(hanging.map(|key| (key, Fault::Lies)));
        self.events.clear();
    }

    fn is_dead(&self, device: &DeviceNumber) -> bool {
        let longest = self.longest_waits.get(device).unwrap_or(&self.longest_wait);
        self.outages.get(device).is_some_and(|outage| outage.until > *longest)
    }

    /// Fails the requests of a device or a server from now on.
    fn fail(&mut self, device: DeviceNumber) {
        self.discard_writes_to(device);
        self.failed.insert(device);
        for array in &self.world.snapshot.parity_arrays {
            let members = || array.in_sync.iter();
            let failed = members().filter(|it| self.failed.contains(it)).count();
            let records = |it| {
                !self.faulty.contains(it) && self.outage(*it).is_none() && !self.failed.contains(it)
            };
            let is_member = array.in_sync.contains(&device);
            assert!(
                !is_member || failed < 2 || !members().any(records),
                "{array:?} has recorded its failure"
            );
        }
    }

    /// A signal for a process, which may be the server of a disk.
    fn signal(&mut self, pid: i32, running: &mut Running) -> Option<ResourceKey> {
        if let Some(&(_, disk)) = self.world.servers.iter().find(|server| server.0 == pid) {
            self.fail(disk);
        }
        let Some(saver) = self.world.savers.get(&pid) else {
            return Some(ResourceKey::Process(pid));
        };
        self.saving.entry(pid).or_insert(self.now + saver.takes);
        running.awaits = Some(pid);
        None
    }

    /// libfuse closes /dev/fuse, and the daemon saves.
    fn on_unmounted(&mut self, filesystem: DeviceNumber) {
        let daemons = self.world.savers.iter().filter(|(_, it)| it.serves == Some(filesystem));
        for (&pid, saver) in daemons {
            self.saving.entry(pid).or_insert(self.now + saver.takes);
            let processes = self.world.snapshot.processes.iter_mut();
            processes.filter(|it| it.pid == pid).for_each(|daemon| daemon.role = None);
        }
    }

    fn finish_saving(&mut self) {
        let now = self.now;
        let done: Vec<i32> = self.saving.iter().filter(|it| *it.1 <= now).map(|it| *it.0).collect();
        for pid in done {
            self.saving.remove(&pid);
            let saver = self.world.savers.remove(&pid).unwrap();
            let mount = self.world.snapshot.mounts.iter().find(|it| it.id == saver.mount);
            let mount =
                mount.unwrap_or_else(|| panic!("{pid} has lost the mount that it saves to"));
            assert!(
                mount.point.starts_with("/oldroot"),
                "{pid} has lost the path that it saves to"
            );
            assert!(!mount.filesystem_is_read_only(), "{pid} saves to a read-only file system");
            let devices = self.world.devices_below(ResourceKey::Device(mount.filesystem));
            // A disk that has lost its server takes no write under systemd either.
            if !devices.iter().any(|it| {
                self.failed.contains(it) || self.world.servers.iter().any(|server| server.1 == *it)
            }) {
                self.dirty.insert(mount.filesystem, devices);
            }
            self.world.release(&ResourceKey::Process(pid));
        }
    }

    #[track_caller]
    fn discard_writes_to(&self, device: DeviceNumber) {
        let above = self.writable_data().find(|(_, devices)| devices.contains(&device));
        assert_eq!(above, None, "data that {device} could have taken was discarded");
    }

    fn outage(&self, device: DeviceNumber) -> Option<&Outage> {
        self.outages.get(&device).filter(|it| self.now < it.until && !self.failed.contains(&device))
    }

    fn is_blocked(&self, running: &Running) -> bool {
        running.devices.iter().any(|&device| self.outage(device).is_some())
            || running.awaits.is_some_and(|pid| self.saving.contains_key(&pid))
    }

    fn start(&mut self, job: JobId, operation: &Operation) {
        self.trace(format_args!("{job:?} starts: {operation:?}"));
        let end = self.now + Duration::from_millis(self.random.u64(..40));
        let mut running = Running {
            end,
            outcome: Ok(()),
            devices: Vec::new(),
            syncs: None,
            releases: None,
            sign: None,
            awaits: None,
            holds: None,
        };
        if let Some(key) = self.apply(operation, &mut running) {
            self.release(key, &mut running);
        }
        if !matches!(operation, Operation::CheckQueue(_)) {
            self.last_event = self.now;
        }
        self.running.insert(job, running);
        self.events.push(Event::Started(job));
    }

    fn finish(&mut self, job: JobId) {
        let Running { mut outcome, devices, syncs, releases, .. } =
            self.running.remove(&job).unwrap();
        if let Some(filesystem) = syncs {
            if devices.iter().any(|device| self.failed.contains(device)) {
                // umount(2) reports no error.
                if releases.is_none() {
                    outcome = Err(Failure::Lost("I/O error".to_owned()));
                }
            } else {
                self.dirty.remove(&filesystem);
            }
            if releases.is_some() {
                self.on_unmounted(filesystem);
            }
        }
        devices.into_iter().for_each(|device| *self.completed.entry(device).or_default() += 1);
        releases.iter().for_each(|key| self.world.release(key));
        self.trace(format_args!("{job:?} ends: {outcome:?}"));
        self.events.push(Event::Finished(job, outcome));
    }

    fn trace(&self, line: std::fmt::Arguments) {
        static IS_ON: LazyLock<bool> =
            LazyLock::new(|| std::env::var_os("PIVOTDOWN_TRACE").is_some());
        if *IS_ON {
            println!("{:9.3} {line}", self.now.as_secs_f64());
        }
    }
}

impl Machine for Simulator {
    fn now(&self) -> Duration {
        self.now
    }

    fn snapshot(&mut self, _: bool) -> io::Result<Snapshot> {
        self.last_event = self.now;
        self.snapshots += 1;
        assert!(self.snapshots < 5000, "the teardown does not end");
        Ok(self.world.snapshot.clone())
    }

    fn begin_round(&mut self, round: &Round) {
        self.round = Some(round.clone());
    }

    fn submit(&mut self, job: JobId) {
        let round = self.round.clone().unwrap();
        self.start(job, &round.plan.steps[round.step(job).unwrap()].operation);
    }

    fn end_round(&mut self) -> Vec<JobId> {
        Vec::new()
    }

    fn start_alone(&mut self, job: JobId, operation: &Operation) {
        self.start(job, operation);
    }

    fn wait(&mut self, limit: Duration) -> Vec<Event> {
        let unblocked = |machine: &Self| -> Vec<(JobId, Duration)> {
            let running = machine.running.iter().filter(|(_, it)| !machine.is_blocked(it));
            running.map(|(&job, it)| (job, it.end)).collect()
        };
        if self.events.is_empty() {
            // A machine may oversleep. Long after anything has happened, that saves most of the ticks.
            let quiet = self.now - self.last_event;
            let limit = if limit.is_zero() || !self.oversleeps {
                limit
            } else {
                limit.max((quiet / 16).min(MAX_SLEEP))
            };
            let ends = unblocked(self).into_iter().map(|(_, end)| end);
            let ends = ends.chain(self.saving.values().copied());
            self.now = self.now.max(ends.fold(self.now + limit, Duration::min));
        }
        self.finish_saving();
        assert!(self.now.as_secs() < 10_000, "the teardown does not end");
        for (job, end) in unblocked(self) {
            if end <= self.now {
                self.finish(job);
            }
        }
        std::mem::take(&mut self.events)
    }

    fn interrupt(&mut self, job: JobId) {
        self.trace(format_args!("{job:?} is interrupted"));
        let running = &self.running[&job];
        let is_grace = matches!(running.releases, Some(ResourceKey::Process(_)));
        assert!(running.sign.is_none() || is_grace, "a slow step was taken for a stuck one");
        // A wait for a server or for a process can be interrupted.
        let is_server = |it: &DeviceNumber| it.is_anonymous() && self.outage(*it).is_some();
        if running.awaits.is_some()
            || (running.syncs.is_some() && running.devices.iter().any(is_server))
        {
            let running = self.running.remove(&job).unwrap();
            running.releases.iter().for_each(|key| self.world.release(key));
            self.events.push(Event::Finished(job, Err(Failure::Other("its worker died".into()))));
        }
    }

    fn worker(&self, job: JobId) -> Option<i32> {
        Some(-(job.0 as i32) - 1)
    }

    fn kernel_stack(&self, pid: i32) -> Vec<String> {
        let running = (-pid - 1).try_into().ok().and_then(|job| self.running.get(&JobId(job)));
        let is_flushing = |it: &&Running| {
            let waits_for_data = |(filesystem, below): (&DeviceNumber, &Vec<_>)| match it.syncs {
                Some(own) => own == *filesystem,
                None => below
                    .iter()
                    .any(|device| it.devices.contains(device) && self.outage(*device).is_some()),
            };
            it.releases.is_none() && !self.dirty.iter().any(waits_for_data)
        };
        running.filter(is_flushing).map(|_| FLUSH.to_owned()).into_iter().collect()
    }

    fn is_writing_back(&mut self) -> bool {
        self.dirty.values().flatten().any(|&device| self.outage(device).is_some())
    }

    fn waited_by_init(&mut self) -> Duration {
        Duration::ZERO
    }

    fn cpu_time(&mut self, pid: i32) -> Option<u64> {
        let running = self.running.get(&JobId((-pid - 1).try_into().ok()?))?;
        Some(if running.sign == Some(Sign::WorkerComputes) {
            self.now.as_millis() as u64
        } else {
            0
        })
    }

    fn unwritten(&mut self) -> u64 {
        let writing = self.running.values().filter(|it| it.sign == Some(Sign::DirtyDataFalls));
        writing.map(|running| running.end.saturating_sub(self.now).as_millis() as u64).sum()
    }

    fn health(&mut self, device: &Device) -> Health {
        let otherwise =
            if self.failed.contains(&device.number) { Health::Failed } else { Health::Alive };
        self.outage(device.number).map_or(otherwise, |outage| outage.health)
    }

    fn counters(&mut self, device: &Device) -> Option<Counters> {
        let users = || self.running.values().filter(|it| it.devices.contains(&device.number));
        let is_writing =
            |it: &Running| matches!(it.sign, Some(Sign::DirtyDataFalls | Sign::DisksComplete));
        let is_written = users().any(|it| is_writing(it) && !self.is_blocked(it));
        // A request is in flight on the disk that stalls, and on all above it.
        let is_held = self.below[&device.number]
            .iter()
            .any(|&it| self.outage(it).is_some_and(|it| it.shows_requests));
        let in_flight = if is_held { users().count() as u64 } else { 0 };
        let completed = self.completed.entry(device.number).or_default();
        *completed += u64::from(is_written);
        Some(Counters { completed: *completed, in_flight })
    }

    fn heartbeat(&self) {}
}
