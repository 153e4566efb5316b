//! A machine that carries out steps on a [`World`], with faults, and panics at one out of order.

use super::world::World;
use crate::storage::{Device, DeviceKind, Key, Operation, Plan, Snapshot};
use crate::teardown::machine::{Event, Failure, JobId, Machine, Outcome};
use fastrand::Rng;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::rc::Rc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    /// Busy so many times, then fine.
    Flaky(u32),
    /// Writes for so long, then ends well.
    Slow(Duration),
    Busy,
    /// The call reports success, and nothing changes. An unmount cannot do that.
    Lies,
    Hangs,
}

impl Fault {
    pub fn lasts(self) -> bool {
        !matches!(self, Self::Flaky(_) | Self::Slow(_))
    }
}

struct Running {
    end: Duration,
    outcome: Outcome,
    releases: Option<Key>,
    is_writing: bool,
}

pub struct Simulator {
    pub world: World,
    pub faults: HashMap<Key, Fault>,
    pub sealed: HashSet<Key>,
    pub now: Duration,
    random: Rng,
    round: Option<(Rc<Plan>, JobId)>,
    running: BTreeMap<JobId, Running>,
    events: Vec<Event>,
    looks: usize,
}

impl Simulator {
    pub fn new(world: World, faults: HashMap<Key, Fault>, random: Rng) -> Self {
        Self {
            world,
            faults,
            sealed: HashSet::new(),
            now: Duration::ZERO,
            random,
            round: None,
            running: BTreeMap::new(),
            events: Vec::new(),
            looks: 0,
        }
    }

    /// Does all but a release, and returns what is to be released.
    fn apply(&mut self, operation: &Operation) -> Option<Key> {
        let world = &mut self.world;
        match operation {
            Operation::Unmount(point) => return Some(Key::Mount(world.mount_at(point).id)),
            Operation::Swapoff(path) => return Some(Key::Swap(path.clone().into())),
            Operation::Remove(device) => return Some(Key::Device(device.number)),
            Operation::End { pid, .. } => return Some(Key::Process(*pid)),
            Operation::Detach(point) => {
                for mount in world.snapshot.mounts.extract_if(.., |it| it.point.starts_with(point))
                {
                    assert_eq!(mount.fstype, "tmpfs", "{:?} was detached lazily", mount.point);
                }
            }
            Operation::Move { from, to } => world.move_mount(from, to),
            Operation::Unstick(stuck) => {
                for device in
                    world.snapshot.devices.iter_mut().filter(|it| it.number == stuck.number)
                {
                    if let DeviceKind::Dm { suspended, .. } = &mut device.kind {
                        *suspended = false;
                    }
                }
            }
            Operation::Settle(point) | Operation::Protect { point, .. } => {
                let device = Key::Device(world.mount_at(point).filesystem);
                let mut below = vec![device.clone()];
                while let Some((_, lower)) = world.holds.iter().find(|(upper, lower)| {
                    below.contains(upper)
                        && !below.contains(lower)
                        && matches!(lower, Key::Device(_))
                }) {
                    below.push(lower.clone());
                }
                let blocks =
                    |it: &&Device| it.is_suspended() && below.contains(&Key::Device(it.number));
                assert_eq!(world.snapshot.devices.iter().find(blocks), None, "syncing {point:?}");
                assert!(
                    !self.sealed.contains(&device),
                    "{point:?} was synced after its device's end"
                );
            }
            Operation::Seal(device) => {
                assert!(!self.running.values().any(|it| it.is_writing), "sealed while data flowed");
                self.sealed.insert(Key::Device(device.number));
            }
            _ => {}
        }
        None
    }

    fn release(&mut self, key: Key, running: &mut Running) {
        let mut children =
            self.world.snapshot.mounts.iter().filter(|it| Key::Mount(it.parent) == key);
        let holder = (children.next().map(|child| Key::Mount(child.id)))
            .or_else(|| Some(self.world.holds.iter().find(|hold| hold.1 == key)?.0.clone()));
        if let Some(holder) = &holder {
            // That a process or a loop file holds a mount is a guess, so there a try is allowed.
            let is_guess = matches!(key, Key::Mount(_)) && !matches!(holder, Key::Mount(_));
            let has_lied = self.faults.get(holder) == Some(&Fault::Lies);
            assert!(is_guess || has_lied, "{key:?} was released before {holder:?}");
        }
        match self.faults.get_mut(&key).filter(|_| holder.is_none()) {
            None if holder.is_some() => running.outcome = Err(Failure::Busy),
            Some(Fault::Busy) => running.outcome = Err(Failure::Busy),
            Some(Fault::Lies) if matches!(key, Key::Mount(_)) => {
                running.outcome = Err(Failure::Busy)
            }
            Some(Fault::Lies) => {}
            Some(Fault::Flaky(times @ 1..)) => {
                *times -= 1;
                running.outcome = Err(Failure::Busy);
            }
            fault => {
                match fault {
                    Some(Fault::Hangs) => running.end = Duration::MAX,
                    Some(Fault::Slow(length)) => {
                        (running.end, running.is_writing) = (self.now + *length, true)
                    }
                    _ => {}
                }
                // As in the kernel, which unlists these first and writes them out afterwards.
                if matches!(key, Key::Mount(_)) {
                    self.world.hide(&key);
                }
                running.releases = Some(key);
            }
        }
    }
}

impl Machine for Simulator {
    fn now(&self) -> Duration {
        self.now
    }

    fn look(&mut self, _: bool) -> io::Result<Snapshot> {
        self.looks += 1;
        assert!(self.looks < 5000, "the teardown does not end");
        Ok(self.world.snapshot.clone())
    }

    fn begin_round(&mut self, plan: Rc<Plan>, first: JobId) {
        self.round = Some((plan, first));
    }

    fn submit(&mut self, job: JobId) {
        let (plan, first) = self.round.clone().unwrap();
        let end = self.now + Duration::from_millis(self.random.u64(..40));
        let mut running = Running { end, outcome: Ok(()), releases: None, is_writing: false };
        if let Some(key) = self.apply(&plan.steps[(job - first) as usize].operation) {
            self.release(key, &mut running);
        }
        self.running.insert(job, running);
        self.events.push(Event::Started(job));
    }

    fn end_round(&mut self) -> Vec<JobId> {
        Vec::new()
    }

    fn wait(&mut self, limit: Duration) -> Vec<Event> {
        if self.events.is_empty() {
            let next = self.running.values().map(|it| it.end).fold(self.now + limit, Duration::min);
            self.now = self.now.max(next);
        }
        assert!(self.now.as_secs() < 10_000, "the teardown does not end");
        let ended: Vec<JobId> =
            self.running.iter().filter(|it| it.1.end <= self.now).map(|it| *it.0).collect();
        for job in ended {
            let running = self.running.remove(&job).unwrap();
            running.releases.iter().for_each(|key| self.world.let_go(key));
            self.events.push(Event::Finished(job, running.outcome));
        }
        std::mem::take(&mut self.events)
    }

    fn abandon(&mut self, job: JobId) {
        assert!(!self.running[&job].is_writing, "a slow disk was taken for a dead one");
    }

    fn unwritten(&mut self) -> u64 {
        let writing = self.running.values().filter(|running| running.is_writing);
        writing.map(|running| (running.end - self.now).as_millis() as u64).sum()
    }

    fn writes(&mut self, _: &Device) -> Option<u64> {
        None
    }

    fn pulse(&self) {}
}
