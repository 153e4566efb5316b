//! A machine that carries out steps on a [`World`], with faults.
//!
//! It panics at a step that is out of order, or that discards what could still have been written.

use super::world::World;
use crate::storage::probe::health::{Counters, Health};
use crate::storage::{Device, DeviceKind, DeviceNumber, Operation, ResourceKey, Snapshot};
use crate::teardown::machine::{Event, Failure, JobId, Machine, Outcome, Round};
use fastrand::Rng;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::time::Duration;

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

/// A disk answers nothing from the start until this time, though it has requests.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    pub until: Duration,
    pub health: Health,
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
    pub now: Duration,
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
        let on_disk = world.snapshot.mounts.iter().filter(|mount| mount.fstype == "ext4");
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
            now: Duration::ZERO,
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
        let is_dead = |disk| self.outages.get(disk).is_some_and(|it| it.until > self.longest_wait);
        self.dirty.iter().filter(move |(_, devices)| !devices.iter().any(is_dead))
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
    }

    fn start(&mut self, job: JobId, operation: &Operation) {
        let end = self.now + Duration::from_millis(self.random.u64(..40));
        let mut running = Running {
            end,
            outcome: Ok(()),
            devices: Vec::new(),
            syncs: None,
            releases: None,
            sign: None,
        };
        if let Some(key) = self.apply(operation, &mut running) {
            self.release(key, &mut running);
        }
        self.running.insert(job, running);
        self.events.push(Event::Started(job));
    }

    /// Does all but a release, and returns what is to be released.
    fn apply(&mut self, operation: &Operation, running: &mut Running) -> Option<ResourceKey> {
        let world = &mut self.world;
        match operation {
            Operation::Unmount(point) => return Some(ResourceKey::Mount(world.mount_at(point).id)),
            Operation::Swapoff(path) => return Some(ResourceKey::Swap(path.clone().into())),
            Operation::Remove { device, .. } => return Some(ResourceKey::Device(device.number)),
            Operation::Kill { pid, .. } => {
                if let Some(&(_, disk)) = world.servers.iter().find(|server| server.0 == *pid) {
                    self.discard_writes_to(disk);
                    self.failed.insert(disk);
                }
                return Some(ResourceKey::Process(*pid));
            }
            Operation::Detach(point) => {
                let mounts = &mut world.snapshot.mounts.raw;
                let (gone, kept): (Vec<_>, _) =
                    mounts.drain(..).partition(|it| it.point.starts_with(point));
                *mounts = kept;
                for mount in gone {
                    assert_eq!(mount.fstype, "tmpfs", "{:?} was detached lazily", mount.point);
                }
            }
            Operation::Move { from, to } => world.move_mount(from, to),
            Operation::Resume(resumed) => {
                let mut devices = world.snapshot.devices.iter_mut();
                let device = devices.find(|it| it.number == resumed.number)?;
                if let DeviceKind::Dm { suspended, .. } = &mut device.kind {
                    *suspended = false;
                }
            }
            Operation::Sync { point, .. } | Operation::RemountReadOnly { point, .. } => {
                let filesystem = world.mount_at(point).filesystem;
                running.syncs = Some(filesystem);
                running.devices = world.devices_below(ResourceKey::Mount(world.mount_at(point).id));
                for &device in &running.devices {
                    let is_suspended = world.device(device).is_some_and(Device::is_suspended);
                    assert!(!is_suspended, "{point:?} was synced through a suspended device");
                    assert!(!self.suspended.contains(&device), "{point:?} was synced too late");
                }
            }
            Operation::SyncAll => {
                running.devices = self.dirty.values().flatten().copied().collect()
            }
            Operation::Flush(device) | Operation::Quiesce { device, .. } => {
                running.devices = world.devices_below(ResourceKey::Device(device.number));
            }
            Operation::Suspend(device) => {
                assert!(
                    self.running.values().all(|it| it.sign.is_none()),
                    "suspended while data flowed"
                );
                self.discard_writes_to(device.number);
                self.suspended.insert(device.number);
            }
            Operation::WipeKey(device) => self.wipe(device.number),
            Operation::Disconnect(disk) => {
                assert_eq!(self.health(disk), Health::TransportDown, "{disk:?} was disconnected");
                self.discard_writes_to(disk.number);
                self.failed.insert(disk.number);
            }
            _ => {}
        }
        None
    }

    /// No array above may still reach a disk, where it would record this member's failure.
    fn wipe(&mut self, mapping: DeviceNumber) {
        fn reaches_a_disk(machine: &Simulator, key: &ResourceKey) -> bool {
            let mut held = machine.world.holds.iter().filter(|hold| hold.0 == *key).peekable();
            !matches!(key, ResourceKey::Device(number) if machine.suspended.contains(number))
                && (held.peek().is_none() || held.any(|hold| reaches_a_disk(machine, &hold.1)))
        }
        for array in self.world.snapshot.devices.iter().filter(|it| it.lower.len() > 1) {
            let array = ResourceKey::Device(array.number);
            let is_above = self.world.devices_below(array.clone()).contains(&mapping);
            assert!(!is_above || !reaches_a_disk(self, &array), "{array:?} would be degraded");
        }
        self.wiped.insert(mapping);
    }

    fn release(&mut self, key: ResourceKey, running: &mut Running) {
        let mut children =
            self.world.snapshot.mounts.iter().filter(|it| ResourceKey::Mount(it.parent) == key);
        let holder = (children.next().map(|child| ResourceKey::Mount(child.id)))
            .or_else(|| Some(self.world.holds.iter().find(|hold| hold.1 == key)?.0.clone()));
        if let Some(holder) = &holder {
            // That a process or a loop file holds a mount is a guess, so there a try is allowed.
            let is_guess =
                matches!(key, ResourceKey::Mount(_)) && !matches!(holder, ResourceKey::Mount(_));
            let has_lied = self.faults.get(holder) == Some(&Fault::Lies);
            assert!(is_guess || has_lied, "{key:?} was released before {holder:?}");
        }
        let is_mount = matches!(key, ResourceKey::Mount(_));
        match self.faults.get_mut(&key).filter(|_| holder.is_none()) {
            None if holder.is_some() => running.outcome = Err(Failure::Busy),
            Some(Fault::Busy) => running.outcome = Err(Failure::Busy),
            Some(Fault::Lies) if is_mount => running.outcome = Err(Failure::Busy),
            Some(Fault::Lies) => {}
            Some(Fault::Flaky(times @ 1..)) => {
                *times -= 1;
                running.outcome = Err(Failure::Busy);
            }
            fault => {
                match fault.copied() {
                    Some(Fault::Hangs) => running.end = Duration::MAX,
                    Some(Fault::Slow(sign, length)) if is_mount => {
                        (running.end, running.sign) = (self.now + length, Some(sign));
                    }
                    Some(Fault::Slow(_, length))
                        if matches!(key, ResourceKey::Swap(_) | ResourceKey::Process(_)) =>
                    {
                        (running.end, running.sign) =
                            (self.now + length, Some(Sign::DirtyDataFalls));
                    }
                    _ => {}
                }
                // As in the kernel, which unlists a mount first and writes it out afterwards.
                if is_mount {
                    running.devices = self.world.devices_below(key.clone());
                    self.world.hide(&key);
                }
                running.releases = Some(key);
            }
        }
    }

    fn finish(&mut self, job: JobId) {
        let Running { mut outcome, devices, syncs, releases, .. } =
            self.running.remove(&job).unwrap();
        if let Some(filesystem) = syncs {
            if devices.iter().any(|device| self.failed.contains(device)) {
                outcome = Err(Failure::Lost("I/O error".to_owned()));
            } else {
                self.dirty.remove(&filesystem);
            }
        }
        devices.into_iter().for_each(|device| *self.completed.entry(device).or_default() += 1);
        releases.iter().for_each(|key| self.world.release(key));
        self.events.push(Event::Finished(job, outcome));
    }
}

impl Machine for Simulator {
    fn now(&self) -> Duration {
        self.now
    }

    fn snapshot(&mut self, _: bool) -> io::Result<Snapshot> {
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
            let ends = unblocked(self).into_iter().map(|(_, end)| end);
            self.now = self.now.max(ends.fold(self.now + limit, Duration::min));
        }
        assert!(self.now.as_secs() < 10_000, "the teardown does not end");
        for (job, end) in unblocked(self) {
            if end <= self.now {
                self.finish(job);
            }
        }
        std::mem::take(&mut self.events)
    }

    fn interrupt(&mut self, job: JobId) {
        assert_eq!(self.running[&job].sign, None, "a slow step was taken for a stuck one");
    }

    fn worker(&self, job: JobId) -> Option<i32> {
        Some(-(job.0 as i32) - 1)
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
        let is_held = self.below[&device.number].iter().any(|&it| self.outage(it).is_some());
        let in_flight = if is_held { users().count() as u64 } else { 0 };
        let completed = self.completed.entry(device.number).or_default();
        *completed += u64::from(is_written);
        Some(Counters { completed: *completed, in_flight })
    }

    fn heartbeat(&self) {}
}
