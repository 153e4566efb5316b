//! What each operation does to the simulated machine, and when it would do harm.

use super::{Fault, Running, Sign, Simulator};
use crate::storage::mountinfo::Mount;
use crate::storage::probe::health::Health;
use crate::storage::{Device, DeviceKind, DeviceNumber, Manner, Operation, ResourceKey};
use crate::teardown::machine::{Failure, Machine};
use std::time::Duration;

impl Simulator {
    /// Does all but a release, and returns what is to be released.
    pub(super) fn apply(
        &mut self,
        operation: &Operation,
        running: &mut Running,
    ) -> Option<ResourceKey> {
        let world = &mut self.world;
        match operation {
            Operation::Unmount(point, _) => {
                running.syncs = Some(world.mount_at(point).filesystem);
                return Some(ResourceKey::Mount(world.mount_at(point).id));
            }
            Operation::ForceUnmount { point, .. } => {
                let Mount { id, filesystem, .. } = *world.mount_at(point);
                world.release(&ResourceKey::Mount(id));
                self.fail(filesystem);
                self.on_unmounted(filesystem);
            }
            Operation::Swapoff(path) => return Some(ResourceKey::Swap(path.clone().into())),
            Operation::Remove { device, .. } => return Some(ResourceKey::Device(device.number)),
            Operation::Terminate { pid, manner, .. } => {
                let is_saving = self.saving.contains_key(pid);
                assert!(
                    !is_saving || *manner == Manner::FuseDaemon,
                    "{pid} was signalled while it saved"
                );
                // It has saved and gone since the snapshot.
                world.snapshot.processes.iter().find(|it| it.pid == *pid)?;
                return self.signal(*pid, running);
            }
            Operation::Kill(pid, _) => {
                assert!(!world.savers.contains_key(pid), "{pid} was killed before it had saved");
                return self.signal(*pid, running);
            }
            Operation::Detach(point, _) => {
                let mounts = &mut world.snapshot.mounts.raw;
                let (gone, kept): (Vec<_>, _) =
                    mounts.drain(..).partition(|it| it.point.starts_with(point));
                *mounts = kept;
                for mount in gone {
                    assert_eq!(mount.fstype, "tmpfs", "{:?} was detached lazily", mount.point);
                }
            }
            Operation::Move { from, to } => world.move_mount(from, to),
            Operation::Resume(resumed, _) => {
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
                if matches!(operation, Operation::RemountReadOnly { .. }) {
                    let mounts =
                        world.snapshot.mounts.iter_mut().filter(|it| it.filesystem == filesystem);
                    mounts.for_each(|mount| mount.filesystem_options = b"ro".to_vec());
                }
                for &device in &running.devices {
                    let is_suspended = world.device(device).is_some_and(Device::is_suspended);
                    assert!(!is_suspended, "{point:?} was synced through a suspended device");
                    assert!(!self.suspended.contains(&device), "{point:?} was synced too late");
                }
            }
            Operation::SyncAll => {
                // It does not wait for what FUSE writes back.
                let is_fuse = |it| world.savers.values().any(|saver| saver.serves == Some(it));
                let dirty = self.dirty.iter().filter(|(filesystem, _)| !is_fuse(**filesystem));
                running.devices = dirty.flat_map(|(_, devices)| devices).copied().collect();
            }
            Operation::FlushUnclaimed(device) => {
                let device = ResourceKey::Device(device.number);
                match world.holds.iter().any(|hold| hold.1 == device) {
                    true => running.outcome = Err(Failure::Busy),
                    false => running.devices = world.devices_below(device),
                }
            }
            Operation::CheckQueue(map) => {
                let is_queueing = map.is_multipath() && self.outage(map.number).is_some();
                running.outcome = if is_queueing { Err(Failure::Busy) } else { Ok(()) };
            }
            Operation::HoldSuperblocks { array, .. } => {
                running.devices = world.devices_below(ResourceKey::Device(array.number));
                running.holds = Some(array.number);
            }
            Operation::FailMembers { array, members, .. } => {
                let is_held = |it: &Running| it.holds == Some(array.number) && self.is_blocked(it);
                assert!(
                    self.running.values().any(is_held),
                    "{array:?} has recorded a faulty member"
                );
                self.discard_writes_to(array.number);
                self.faulty.extend(members);
            }
            Operation::Flush(device) | Operation::Quiesce { device, .. } => {
                running.devices = world.devices_below(ResourceKey::Device(device.number));
            }
            Operation::Suspend(device, _) => {
                assert!(
                    self.running.values().all(|it| it.sign.is_none()),
                    "suspended while data flowed"
                );
                self.discard_writes_to(device.number);
                self.suspended.insert(device.number);
            }
            Operation::WipeKey(device, _) => self.wipe(device.number),
            Operation::FailRequests(device, _) => {
                let is_cut_off =
                    device.is_multipath() || self.health(device) == Health::TransportDown;
                if is_cut_off && self.outage(device.number).is_some() {
                    self.fail(device.number);
                    running.outcome = Err(Failure::Lost("it was cut off".to_owned()));
                }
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

    pub(super) fn release(&mut self, key: ResourceKey, running: &mut Running) {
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
        let filesystem = running.syncs.take();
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
                    running.syncs = filesystem;
                    self.world.hide(&key);
                }
                running.releases = Some(key);
            }
        }
    }
}
