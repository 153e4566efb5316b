//! Samples the machine's dirty data, block devices and processes, and tells what has moved.

use super::machine::{Failure, Machine, Outcome};
use crate::storage::probe::health::Health;
use crate::storage::{Device, DeviceNumber};
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// What a block device did between the last two samples.
#[derive(Clone, Copy, Debug)]
pub struct Activity {
    pub health: Health,
    /// `None` if it keeps no statistics.
    pub has_completed: Option<bool>,
    pub has_requests: bool,
    /// Since when it has had requests and completed none.
    pub stalled_since: Option<Duration>,
}

impl Activity {
    pub fn is_cut_off(&self) -> bool {
        self.health == Health::TransportDown
    }
}

struct DeviceSample {
    number: u64,
    completed: Option<u64>,
    activity: Activity,
}

struct ProcessSample {
    number: u64,
    cpu_time: Option<u64>,
    has_run: bool,
}

/// Reads each device and process at most once a sample, and only when asked.
#[derive(Default)]
pub struct Progress {
    /// Counts the samples.
    number: u64,
    /// The least that was ever left to write. A writer that keeps going cannot lower it for ever.
    least_unwritten: Option<u64>,
    must_restart: bool,
    devices: HashMap<DeviceNumber, DeviceSample>,
    processes: HashMap<i32, ProcessSample>,
    /// The devices whose last queue check found them holding their requests back.
    queueing: HashSet<DeviceNumber>,
}

impl Progress {
    /// Begins a sample. Returns the KiB left to write, if that is less than ever before.
    pub fn sample(&mut self, machine: &mut impl Machine) -> Option<u64> {
        self.number += 1;
        let unwritten = machine.unwritten();
        let has_fallen = self.least_unwritten.is_some_and(|least| unwritten < least);
        if has_fallen || self.least_unwritten.is_none() || std::mem::take(&mut self.must_restart) {
            self.least_unwritten = Some(unwritten);
        }
        has_fallen.then_some(unwritten)
    }

    /// Releasing one layer can dirty the next, so the low-water mark starts again.
    pub fn restart(&mut self) {
        self.must_restart = true;
    }

    pub fn note_queue(&mut self, device: DeviceNumber, check: &Outcome) {
        if *check == Err(Failure::Busy) {
            self.queueing.insert(device);
        } else {
            self.queueing.remove(&device);
        }
    }

    /// Forgets the queues that are no longer checked.
    pub fn keep_queues(&mut self, is_checked: impl Fn(&DeviceNumber) -> bool) {
        self.queueing.retain(is_checked);
    }

    pub fn device(&mut self, machine: &mut impl Machine, device: &Device) -> Activity {
        let last = self.devices.get(&device.number);
        if let Some(last) = last.filter(|last| last.number == self.number) {
            return last.activity;
        }
        let health = match machine.health(device) {
            Health::Alive if self.queueing.contains(&device.number) => Health::TransportDown,
            health => health,
        };
        let counters = machine.counters(device);
        let completed = counters.map(|counters| counters.completed);
        let has_completed = completed.map(|_| last.is_some_and(|last| last.completed != completed));
        // Some kernels do not count a request that waits for a reset as in flight.
        let has_requests =
            health == Health::Resetting || counters.is_some_and(|it| it.in_flight > 0);
        let is_stalled = has_requests && has_completed != Some(true) && health != Health::Failed;
        let stalled_since = is_stalled
            .then(|| last.and_then(|last| last.activity.stalled_since).unwrap_or(machine.now()));
        let activity = Activity { health, has_completed, has_requests, stalled_since };
        self.devices
            .insert(device.number, DeviceSample { number: self.number, completed, activity });
        activity
    }

    /// Whether a process has used the processor since it was last sampled.
    pub fn has_run(&mut self, machine: &mut impl Machine, pid: i32) -> bool {
        let last = self.processes.get(&pid);
        if let Some(last) = last.filter(|last| last.number == self.number) {
            return last.has_run;
        }
        let cpu_time = machine.cpu_time(pid);
        let has_run = last.is_some_and(|last| cpu_time > last.cpu_time);
        self.processes.insert(pid, ProcessSample { number: self.number, cpu_time, has_run });
        has_run
    }
}
