//! A random machine as plain data, with a record of its own of what holds what.

use crate::storage::mountinfo::Mount;
use crate::storage::{Device, DeviceKind, DeviceNumber, Key, Process, Snapshot, Swap};
use fastrand::Rng;
use std::path::{Path, PathBuf};

#[derive(Default)]
pub struct World {
    pub snapshot: Snapshot,
    /// Holder and held. Mounts that stand on each other are in the snapshot alone.
    pub holds: Vec<(Key, Key)>,
    last_number: u32,
}

impl World {
    pub fn random(random: &mut Rng) -> Self {
        let mut world = Self::default();
        world.add_mount(0, "/".into(), None);
        let root_disk = world.add_device(DeviceKind::Disk, Vec::new());
        world.add_mount(1, "/oldroot".into(), Some(root_disk));
        let mut free = Vec::new();
        for _ in 0..random.usize(1..40) {
            world.grow(random, &mut free);
        }
        random.shuffle(&mut world.snapshot.mounts[1..]);
        random.shuffle(&mut world.snapshot.devices);
        world
    }

    /// `free` lists the devices that nothing uses yet.
    fn grow(&mut self, random: &mut Rng, free: &mut Vec<DeviceNumber>) {
        random.shuffle(free);
        let mounts = &self.snapshot.mounts[1..];
        let parent = random.choice(mounts).unwrap().clone();
        let on_disk: Vec<_> = mounts.iter().filter(|it| it.fstype == "ext4").collect();
        let host = random.choice(on_disk).unwrap().clone();
        let name = format!("n{}", self.next_number());
        match (random.usize(..10), free.pop()) {
            (0 | 1, Some(lower)) => {
                let uuid = ["CRYPT-LUKS2-", "LVM-"][random.usize(..2)].to_owned();
                let kind =
                    DeviceKind::Dm { name: name.into(), uuid, suspended: random.u8(..8) == 0 };
                free.push(self.add_device(kind, vec![lower]));
            }
            (2, Some(lower)) => {
                let members = [lower].into_iter().chain(free.pop()).collect();
                free.push(self.add_device(DeviceKind::Md { container: None }, members));
            }
            (3 | 4, Some(device)) => {
                self.add_mount(parent.id, parent.point.join(name), Some(device))
            }
            (5, Some(device)) => {
                let path = PathBuf::from(format!("/dev/d{}", device.minor));
                self.holds.push((Key::Swap(path.clone().into()), Key::Device(device)));
                self.snapshot.swaps.push(Swap { path, device: Some(device) });
            }
            (kind, unused) => {
                free.extend(unused);
                match kind {
                    6 => self.add_mount(parent.id, parent.point.join(name), None),
                    7 => self.add_mount(parent.id, parent.point.join(name), Some(host.filesystem)),
                    8 => {
                        let kind = DeviceKind::Loop { file: host.point.join(name) };
                        let device = self.add_device(kind, Vec::new());
                        self.holds.push((Key::Device(device), Key::Mount(host.id)));
                        free.push(device);
                    }
                    9 => {
                        let pid = self.next_number() as i32;
                        self.holds.push((Key::Process(pid), Key::Mount(host.id)));
                        let process =
                            Process { pid, mounts: [host.id].into(), ..Process::default() };
                        self.snapshot.processes.push(process);
                    }
                    _ => free.push(self.add_device(DeviceKind::Disk, Vec::new())),
                }
            }
        }
    }

    fn next_number(&mut self) -> u32 {
        self.last_number += 1;
        self.last_number
    }

    fn add_device(&mut self, kind: DeviceKind, lower: Vec<DeviceNumber>) -> DeviceNumber {
        let number = DeviceNumber::new(8, self.next_number());
        self.holds.extend(lower.iter().map(|&lower| (Key::Device(number), Key::Device(lower))));
        let name = format!("d{}", number.minor);
        self.snapshot.devices.push(Device { number, name, kind, lower, in_bcache: false });
        number
    }

    fn add_mount(&mut self, parent: u32, point: PathBuf, device: Option<DeviceNumber>) {
        let id = self.next_number();
        self.holds.extend(device.map(|device| (Key::Mount(id), Key::Device(device))));
        self.snapshot.mounts.push(Mount {
            id,
            parent,
            point,
            root: "/".into(),
            filesystem: device.unwrap_or(DeviceNumber::new(0, id)),
            fstype: if device.is_some() { "ext4" } else { "tmpfs" }.to_owned(),
            ..Mount::default()
        });
    }

    /// All that a teardown should take away, mounts of memory aside.
    pub fn storage(&self) -> Vec<Key> {
        let Snapshot { mounts, devices, swaps, .. } = &self.snapshot;
        let mounts = mounts.iter().filter(|it| it.fstype == "ext4").map(|it| Key::Mount(it.id));
        let devices =
            devices.iter().filter(|it| it.is_assembled()).map(|it| Key::Device(it.number));
        mounts
            .chain(devices)
            .chain(swaps.iter().map(|it| Key::Swap(it.path.clone().into())))
            .collect()
    }

    pub fn mount_at(&self, point: &Path) -> &Mount {
        let found = self.snapshot.mounts.iter().find(|mount| mount.point == point);
        found.unwrap_or_else(|| panic!("nothing is mounted on {point:?}"))
    }

    /// `seeds`, and all that they hold.
    pub fn below(&self, mut seeds: Vec<Key>) -> Vec<Key> {
        while let Some((_, held)) =
            self.holds.iter().find(|(holder, held)| seeds.contains(holder) && !seeds.contains(held))
        {
            seeds.push(held.clone());
        }
        seeds
    }

    pub fn move_mount(&mut self, from: &Path, to: &Path) {
        let moved = self.mount_at(from).id;
        let loops = self.snapshot.devices.iter_mut().filter_map(|device| match &mut device.kind {
            DeviceKind::Loop { file } => Some(file),
            _ => None,
        });
        for path in self.snapshot.mounts.iter_mut().map(|mount| &mut mount.point).chain(loops) {
            if let Ok(rest) = path.strip_prefix(from) {
                *path = to.iter().chain(rest).collect();
            }
        }
        self.snapshot.mounts.iter_mut().filter(|it| it.id == moved).for_each(|it| it.parent = 1);
    }

    /// Takes `key` out of the kernel's tables. What it holds stays held until [`World::let_go`].
    pub fn hide(&mut self, key: &Key) {
        let Snapshot { mounts, devices, swaps, processes, .. } = &mut self.snapshot;
        mounts.retain(|it| Key::Mount(it.id) != *key);
        devices.retain(|it| Key::Device(it.number) != *key || !it.is_assembled());
        swaps.retain(|it| Key::Swap(it.path.clone().into()) != *key);
        processes.retain(|it| Key::Process(it.pid) != *key);
    }

    pub fn let_go(&mut self, key: &Key) {
        self.hide(key);
        self.holds.retain(|(holder, _)| holder != key);
    }
}
