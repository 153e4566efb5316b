//! A machine as plain data, made from a seed.

use fastrand::Rng;

const MAX_LAYERS: usize = 5;
/// One for each of the guest's spare disks.
pub const MAX_DISKS: usize = 4;
/// The guest has so many LUKS headers with a known key.
const MAX_LUKS_LAYERS: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Machine {
    /// Only the first [`Machine::width`] of the lowest layer are used.
    pub disks: [Transport; MAX_DISKS],
    /// From the disks up. An array's members are copies of all the layers below it.
    pub layers: Vec<Layer>,
    pub volume: Volume,
    pub has_swap_file: bool,
    /// Otherwise the root is ext4 on a disk of its own.
    pub is_root: bool,
    pub troubles: Vec<Trouble>,
    /// The engine runs before the stage.
    pub has_engine: bool,
    pub verb: &'static str,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Transport {
    Virtio,
    Scsi,
    Nvme,
    Usb,
    NvmeTcp,
    Nbd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layer {
    Raid(u8),
    Luks,
    Lvm(&'static str),
    Integrity,
    Multipath,
    /// A file on ext4.
    Loop,
    Partition,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Volume {
    Filesystem(&'static str),
    Swap,
}

/// Each is set up in this order. One that does not fit its machine does nothing.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Trouble {
    /// A process or the kernel holds the volume, in the way that soak.sh has under this name.
    Holder(&'static str),
    /// The same for a device, counted from the top.
    DeviceHolder(&'static str, usize),
    /// nbd disks are served by an ordinary process, and a FUSE daemon writes to the volume.
    StorageDaemon,
    /// Each array is checked, and btrfs is scrubbed.
    Scrub,
    HangingHook,
    LittleMemory,
    LazyUnmount,
    Frozen,
    /// A dm layer, counted from the top.
    Suspended(usize),
    Disk(DiskFault, usize),
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum DiskFault {
    Slow,
    /// It is silent for twice a step's timeout.
    Stalls,
    /// It fails every request.
    Errs,
    /// A network disk loses the network. Any other fails every request.
    Dies,
}

impl Layer {
    pub fn members(self) -> usize {
        match self {
            Self::Raid(5) => 3,
            Self::Raid(_) => 2,
            _ => 1,
        }
    }

    pub fn is_dm(self) -> bool {
        matches!(self, Self::Luks | Self::Lvm(_) | Self::Integrity | Self::Multipath)
    }

    fn random(random: &mut Rng) -> Self {
        match random.u8(..16) {
            0..4 => Self::Raid(pick(random, &[0, 1, 1, 5, 10])),
            4..8 => Self::Luks,
            8..11 => Self::Lvm(pick(random, &["linear", "thin", "snapshot", "cache"])),
            11 => Self::Integrity,
            12 => Self::Multipath,
            13 | 14 => Self::Loop,
            _ => Self::Partition,
        }
    }
}

impl Transport {
    pub fn is_network(self) -> bool {
        matches!(self, Self::NvmeTcp | Self::Nbd)
    }
}

impl Trouble {
    fn random(random: &mut Rng) -> Self {
        let holders = [
            "cwd",
            "writer",
            "executable",
            "marked",
            "unkillable",
            "kernel",
            "namespace",
            "bound_namespace",
        ];
        let faults = [DiskFault::Slow, DiskFault::Stalls, DiskFault::Errs, DiskFault::Dies];
        match random.u8(..20) {
            0..5 => Self::Holder(pick(random, &holders)),
            5 | 6 => {
                Self::DeviceHolder(pick(random, &["process", "kernel"]), random.usize(..MAX_LAYERS))
            }
            7 => Self::StorageDaemon,
            8 | 9 => Self::Scrub,
            10 => Self::HangingHook,
            11 => Self::LittleMemory,
            12 | 13 => Self::LazyUnmount,
            14 => Self::Frozen,
            15 => Self::Suspended(random.usize(..MAX_LAYERS)),
            _ => Self::Disk(pick(random, &faults), random.usize(..MAX_DISKS)),
        }
    }
}

impl Machine {
    pub fn from_seed(seed: u64) -> Self {
        use Transport::*;
        let random = &mut Rng::with_seed(seed);
        let transports = [Virtio, Virtio, Scsi, Scsi, Nvme, Usb, NvmeTcp, Nbd];
        let disks = [(); MAX_DISKS].map(|()| pick(random, &transports));
        let mut layers: Vec<Layer> = Vec::new();
        for _ in 0..pick(random, &[1, 1, 2, 2, 2, 3, 3, 4, MAX_LAYERS]) {
            let fits = |layer: &Layer| {
                width(&layers) * layer.members() <= MAX_DISKS
                    && (*layer != Layer::Luks
                        || layers.iter().filter(|it| *it == layer).count() < MAX_LUKS_LAYERS)
            };
            let layer = std::iter::repeat_with(|| Layer::random(random)).find(fits);
            layers.extend(layer);
        }
        let volume = match pick(
            random,
            &["ext4", "ext4", "ext4", "xfs", "xfs", "btrfs", "btrfs", "vfat", "vfat", "swap"],
        ) {
            "swap" => Volume::Swap,
            fstype => Volume::Filesystem(fstype),
        };
        let mut troubles: Vec<Trouble> =
            (0..random.usize(..=3)).map(|_| Trouble::random(random)).collect();
        troubles.sort_by(|one, other| one.partial_cmp(other).unwrap());
        troubles.dedup();
        Self {
            disks,
            layers,
            volume,
            has_swap_file: random.u8(..6) == 0
                && matches!(volume, Volume::Filesystem("ext4" | "xfs")),
            is_root: random.bool()
                && matches!(volume, Volume::Filesystem("ext4" | "xfs" | "btrfs")),
            troubles,
            has_engine: random.bool(),
            verb: pick(random, &["poweroff", "poweroff", "reboot", "halt", "kexec"]),
        }
    }

    /// How many copies there are of the layer at `level`. Level 0 is the disks.
    pub fn width(&self, level: usize) -> usize {
        width(&self.layers[level..])
    }

    pub fn used_disks(&self) -> &[Transport] {
        &self.disks[..self.width(0)]
    }

    pub fn has(&self, trouble: Trouble) -> bool {
        self.troubles.contains(&trouble)
    }

    /// Each fault with the number of its disk.
    pub fn disk_faults(&self) -> impl Iterator<Item = (DiskFault, usize)> {
        self.troubles.iter().filter_map(|trouble| match *trouble {
            Trouble::Disk(fault, disk) => Some((fault, disk % self.width(0))),
            _ => None,
        })
    }

    pub fn loses_network(&self) -> bool {
        self.disk_faults()
            .any(|(fault, disk)| fault == DiskFault::Dies && self.disks[disk].is_network())
    }

    /// Whether a disk takes no more writes once the shutdown has begun.
    pub fn is_dead(&self, disk: usize) -> bool {
        let fails =
            |(fault, faulty)| faulty == disk && matches!(fault, DiskFault::Errs | DiskFault::Dies);
        self.disk_faults().any(fails) || (self.disks[disk].is_network() && self.loses_network())
    }

    /// Whether the volume outlives its dead disks.
    pub fn volume_is_alive(&self) -> bool {
        let mut alive: Vec<bool> = (0..self.width(0)).map(|disk| !self.is_dead(disk)).collect();
        for &layer in &self.layers {
            let spare = usize::from(matches!(layer, Layer::Raid(1..)));
            let survives = |members: &[bool]| members.iter().filter(|&&it| !it).count() <= spare;
            alive = alive.chunks(layer.members()).map(survives).collect();
        }
        alive[0]
    }

    /// Whether it is dead, or a shutdown must take it away by killing the ordinary process that serves it.
    pub fn misses_writes(&self, disk: usize) -> bool {
        self.is_dead(disk)
            || (self.has(Trouble::StorageDaemon) && self.disks[disk] == Transport::Nbd)
    }
}

fn width(layers: &[Layer]) -> usize {
    layers.iter().map(|layer| layer.members()).product()
}

fn pick<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}
