//! A random machine as plain data, with a record of its own of what holds what.

use crate::storage::mountinfo::Mount;
use crate::storage::{
    Backing, DaemonRole, Device, DeviceKind, DeviceNumber, Encryption, ParityArray, Process,
    ResourceKey, Snapshot, Swap,
};
use fastrand::Rng;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A process that writes to a file system by its path when it ends, and has nothing open there.
#[derive(Clone, Copy, Debug)]
pub struct Saver {
    pub takes: Duration,
    pub mount: u32,
    /// A FUSE daemon's own file system. It saves once that is unmounted.
    pub serves: Option<DeviceNumber>,
}

#[derive(Clone, Default)]
pub struct World {
    pub snapshot: Snapshot,
    /// Holder and held. Mounts that stand on each other are in the snapshot alone.
    pub holds: Vec<(ResourceKey, ResourceKey)>,
    /// Each ordinary process that serves a network disk, which nothing in the snapshot shows.
    pub servers: Vec<(i32, DeviceNumber)>,
    pub savers: BTreeMap<i32, Saver>,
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
        random.shuffle(&mut world.snapshot.mounts.raw[1..]);
        random.shuffle(&mut world.snapshot.devices.raw);
        world
    }

    /// A smaller machine that also has file servers, FUSE, multipath, parity and processes that save.
    pub fn with_servers(random: &mut Rng) -> Self {
        let mut world = Self::default();
        world.add_mount(0, "/".into(), None);
        let root_disk = world.add_device(DeviceKind::Disk, Vec::new());
        world.add_mount(1, "/oldroot".into(), Some(root_disk));
        let mut free = Vec::new();
        for _ in 0..random.usize(2..14) {
            match random.bool() {
                true => world.grow(random, &mut free),
                false => world.grow_servers(random),
            }
        }
        world
    }

    fn grow_servers(&mut self, random: &mut Rng) {
        let on_disk: Vec<_> =
            self.snapshot.mounts.iter().filter(|it| it.fstype == "ext4").collect();
        let [host, other] = [(); 2].map(|()| (*random.choice(&on_disk).unwrap()).clone());
        let number = self.next_number();
        let (point, pid) = (host.point.join(format!("n{number}")), number as i32);
        let takes = Duration::from_secs(random.u64(..80));
        match random.usize(..7) {
            0 => _ = self.add_server_mount(host.id, point, "nfs"),
            1 => {
                let serves = Some(self.add_server_mount(host.id, point, "fuse"));
                let role = Some(DaemonRole::Fuse);
                self.snapshot.processes.push(Process { pid, role, ..Process::default() });
                // The root is the one place that is sure not to lie above another daemon.
                let mount = self.mount_at(Path::new("/oldroot")).id;
                self.savers.insert(pid, Saver { takes, mount, serves });
            }
            2 => {
                self.holds.push((ResourceKey::Process(pid), ResourceKey::Mount(host.id)));
                let (mounts, may_serve) = ([host.id].into(), random.bool());
                self.snapshot.processes.push(Process {
                    pid,
                    mounts,
                    may_serve,
                    ..Process::default()
                });
                self.savers.insert(pid, Saver { takes, mount: other.id, serves: None });
            }
            3 => {
                let disk = self.add_device(DeviceKind::RemoteDisk, Vec::new());
                self.add_mount(host.id, point, Some(disk));
            }
            4 => {
                let map = self.add_multipath();
                self.add_mount(host.id, point, Some(map));
            }
            _ => {
                let add_member = |_| match random.u8(..3) {
                    0 => self.add_device(DeviceKind::Disk, Vec::new()),
                    1 => self.add_device(DeviceKind::RemoteDisk, Vec::new()),
                    _ => self.add_multipath(),
                };
                let in_sync: Vec<_> = (0..4).map(add_member).collect();
                let kind = DeviceKind::Md { container: None, resyncing: false };
                let array = self.add_device(kind, in_sync.clone());
                self.snapshot.parity_arrays.push(ParityArray { array, needed: Some(3), in_sync });
                self.add_mount(host.id, point, Some(array));
            }
        }
    }

    fn add_server_mount(&mut self, parent: u32, point: PathBuf, fstype: &str) -> DeviceNumber {
        self.add_mount(parent, point, None);
        let mount = self.snapshot.mounts.last_mut().unwrap();
        mount.fstype = fstype.to_owned();
        // The server counts as its device, though the snapshot shows none.
        self.holds.push((ResourceKey::Mount(mount.id), ResourceKey::Device(mount.filesystem)));
        mount.filesystem
    }

    /// With the daemon that brings its paths back.
    fn add_multipath(&mut self) -> DeviceNumber {
        let path = self.add_device(DeviceKind::Disk, Vec::new());
        let (pid, role) = (self.next_number() as i32, Some(DaemonRole::Transport));
        self.snapshot.processes.push(Process { pid, role, spared: true, ..Process::default() });
        let (name, uuid) = (format!("n{pid}").into(), "mpath-".to_owned());
        let kind = DeviceKind::Dm { name, uuid, suspended: false, encryption: Encryption::No };
        self.add_device(kind, vec![path])
    }

    /// `free` lists the devices that nothing uses yet.
    fn grow(&mut self, random: &mut Rng, free: &mut Vec<DeviceNumber>) {
        random.shuffle(free);
        let mounts = &self.snapshot.mounts.raw[1..];
        let parents: Vec<_> = mounts.iter().filter(|it| !Backing::of(it).has_server()).collect();
        let parent = (*random.choice(parents).unwrap()).clone();
        let on_disk: Vec<_> = mounts.iter().filter(|it| it.fstype == "ext4").collect();
        let host = random.choice(on_disk).unwrap().clone();
        let name = format!("n{}", self.next_number());
        match (random.usize(..10), free.pop()) {
            (0 | 1, Some(lower)) => {
                let uuid = ["CRYPT-LUKS2-", "LVM-"][random.usize(..2)].to_owned();
                let (suspended, encryption) = (random.u8(..8) == 0, Encryption::by_uuid(&uuid));
                let kind = DeviceKind::Dm { name: name.into(), uuid, suspended, encryption };
                free.push(self.add_device(kind, vec![lower]));
            }
            (2, Some(lower)) => {
                let members = [lower].into_iter().chain(free.pop()).collect();
                let kind = DeviceKind::Md { container: None, resyncing: false };
                free.push(self.add_device(kind, members));
            }
            // Like ZFS, it does not show which disk it is on.
            (3, Some(disk)) if self.device(disk).is_some_and(|it| it.kind == DeviceKind::Disk) => {
                self.add_mount(parent.id, parent.point.join(name), None);
                let mount = self.snapshot.mounts.last_mut().unwrap();
                mount.fstype = "zfs".to_owned();
                self.holds.push((ResourceKey::Mount(mount.id), ResourceKey::Device(disk)));
            }
            (3 | 4, Some(device)) => {
                self.add_mount(parent.id, parent.point.join(name), Some(device))
            }
            (5, Some(device)) => {
                let path = PathBuf::from(format!("/dev/d{}", device.minor));
                self.holds
                    .push((ResourceKey::Swap(path.clone().into()), ResourceKey::Device(device)));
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
                        self.holds.push((ResourceKey::Device(device), ResourceKey::Mount(host.id)));
                        free.push(device);
                    }
                    9 => {
                        let pid = self.next_number() as i32;
                        self.holds.push((ResourceKey::Process(pid), ResourceKey::Mount(host.id)));
                        let (mounts, may_serve) = ([host.id].into(), random.bool());
                        let process = Process { pid, mounts, may_serve, ..Process::default() };
                        self.snapshot.processes.push(process);
                        if may_serve {
                            let disk = self.add_device(DeviceKind::RemoteDisk, Vec::new());
                            self.servers.push((pid, disk));
                            free.push(disk);
                        }
                    }
                    0 => free.push(self.add_device(DeviceKind::RemoteDisk, Vec::new())),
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
        self.holds.extend(
            lower.iter().map(|&lower| (ResourceKey::Device(number), ResourceKey::Device(lower))),
        );
        let name = format!("d{}", number.minor);
        self.snapshot.devices.push(Device { number, name, kind, lower, in_bcache: false });
        number
    }

    fn add_mount(&mut self, parent: u32, point: PathBuf, device: Option<DeviceNumber>) {
        let id = self.next_number();
        self.holds
            .extend(device.map(|device| (ResourceKey::Mount(id), ResourceKey::Device(device))));
        self.snapshot.mounts.push(Mount {
            id,
            parent,
            point,
            root: "/".into(),
            filesystem: device.unwrap_or(DeviceNumber::new(0, id)),
            fstype: if device.is_some() { "ext4" } else { "tmpfs" }.to_owned(),
            filesystem_options: b"rw".to_vec(),
            ..Mount::default()
        });
    }

    /// All that a teardown should take away, mounts of memory aside.
    pub fn storage(&self) -> Vec<ResourceKey> {
        let Snapshot { mounts, devices, swaps, .. } = &self.snapshot;
        let mounts =
            mounts.iter().filter(|it| it.fstype != "tmpfs").map(|it| ResourceKey::Mount(it.id));
        let devices =
            devices.iter().filter(|it| it.is_assembled()).map(|it| ResourceKey::Device(it.number));
        mounts
            .chain(devices)
            .chain(swaps.iter().map(|it| ResourceKey::Swap(it.path.clone().into())))
            .collect()
    }

    pub fn mount_at(&self, point: &Path) -> &Mount {
        let found = self.snapshot.mounts.iter().find(|mount| mount.point == point);
        found.unwrap_or_else(|| panic!("nothing is mounted on {point:?}"))
    }

    /// `seeds`, and all that they hold.
    pub fn below(&self, mut seeds: Vec<ResourceKey>) -> Vec<ResourceKey> {
        while let Some((_, held)) =
            self.holds.iter().find(|(holder, held)| seeds.contains(holder) && !seeds.contains(held))
        {
            seeds.push(held.clone());
        }
        seeds
    }

    /// The devices that the requests of `top` pass through, loop files' file systems included.
    pub fn devices_below(&self, top: ResourceKey) -> Vec<DeviceNumber> {
        let device = |key| if let ResourceKey::Device(number) = key { Some(number) } else { None };
        self.below(vec![top]).into_iter().filter_map(device).collect()
    }

    pub fn device(&self, number: DeviceNumber) -> Option<&Device> {
        self.snapshot.devices.iter().find(|device| device.number == number)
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

    /// Takes `key` out of the kernel's tables. What it holds stays held until [`World::release`].
    pub fn hide(&mut self, key: &ResourceKey) {
        let Snapshot { mounts, devices, swaps, processes, .. } = &mut self.snapshot;
        mounts.retain(|it| ResourceKey::Mount(it.id) != *key);
        devices.retain(|it| ResourceKey::Device(it.number) != *key || !it.is_assembled());
        swaps.retain(|it| ResourceKey::Swap(it.path.clone().into()) != *key);
        processes.retain(|it| ResourceKey::Process(it.pid) != *key);
    }

    pub fn release(&mut self, key: &ResourceKey) {
        self.hide(key);
        self.holds.retain(|(holder, _)| holder != key);
    }
}
