//! The machine's storage and those who use it, at one moment, as plain data.

use super::index::{DeviceIndex, MountIndex, ProcessIndex, SuperblockIndex, SwapIndex};
use super::mountinfo::Mount;
use super::{DeviceNumber, ResourceKind};
use index_vec::IndexVec;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    /// By mount id, for those that systemd-shutdown has moved.
    pub former_points: Vec<(u32, PathBuf)>,
    pub mounts: IndexVec<MountIndex, Mount>,
    pub swaps: IndexVec<SwapIndex, Swap>,
    pub devices: IndexVec<DeviceIndex, Device>,
    pub superblocks: IndexVec<SuperblockIndex, Superblock>,
    /// File system and device, where the mount table names the device by a path alone.
    pub named_devices: Vec<(DeviceNumber, DeviceNumber)>,
    /// Loop device and the `st_dev` of its file, where the loop driver was asked.
    pub loop_filesystems: Vec<(DeviceNumber, DeviceNumber)>,
    pub processes: IndexVec<ProcessIndex, Process>,
    pub parity_arrays: Vec<ParityArray>,
}

/// An md array of level 4, 5 or 6.
#[derive(Clone, Debug)]
pub struct ParityArray {
    pub array: DeviceNumber,
    /// How many members it works with. `None` during a reshape, or if mdmon keeps its metadata.
    pub needed: Option<usize>,
    pub in_sync: Vec<DeviceNumber>,
}

#[derive(Clone, Debug)]
pub struct Swap {
    pub path: PathBuf,
    /// `None` for a swap file.
    pub device: Option<DeviceNumber>,
}

/// A file system that the kernel has open, whether or not we can see a mount of it.
#[derive(Clone, Debug)]
pub struct Superblock {
    pub fstype: &'static str,
    pub devices: Vec<DeviceNumber>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    pub number: DeviceNumber,
    /// The kernel's name: `dm-3`.
    pub name: String,
    pub kind: DeviceKind,
    /// The devices that it is made of.
    pub lower: Vec<DeviceNumber>,
    /// bcache has it open as a backing or a cache device.
    pub in_bcache: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DeviceKind {
    Disk,
    /// Reached over iSCSI, NVMe over Fabrics or the like.
    RemoteDisk,
    Partition,
    Dm {
        name: OsString,
        uuid: String,
        suspended: bool,
        encryption: Encryption,
    },
    /// `container` is the array whose mdmon keeps this one's IMSM or DDF metadata.
    Md {
        container: Option<String>,
        /// A resync, a recovery or a check is running. A reshape is none of these.
        resyncing: bool,
    },
    Loop {
        file: PathBuf,
    },
    Nbd {
        server: Option<i32>,
    },
    Bcache,
    /// A zram device that holds a write-back device open. One without is a `Disk`.
    Zram,
}

/// Whether a dm table has a `crypt` target, and so a volume key in the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Encryption {
    Yes,
    No,
    /// The mapping's UUID does not tell, and its table was not read.
    Unknown,
}

impl Encryption {
    /// What the UUID tells. cryptsetup's helper devices (`CRYPT-SUBDEV-`) can be either.
    pub fn by_uuid(uuid: &str) -> Self {
        match kind_by_uuid(uuid) {
            ResourceKind::Crypt => Self::Yes,
            ResourceKind::Dm => Self::Unknown,
            _ if uuid.starts_with("CRYPT-SUBDEV-") => Self::Unknown,
            _ => Self::No,
        }
    }
}

fn kind_by_uuid(uuid: &str) -> ResourceKind {
    let prefixes = [
        ("CRYPT-INTEGRITY-", ResourceKind::Integrity),
        ("CRYPT-SUBDEV-", ResourceKind::Integrity),
        ("CRYPT-VERITY-", ResourceKind::Verity),
        ("CRYPT-", ResourceKind::Crypt),
        ("LVM-", ResourceKind::Lvm),
        ("mpath-", ResourceKind::Multipath),
    ];
    prefixes
        .into_iter()
        .find(|(prefix, _)| uuid.starts_with(prefix))
        .map_or(ResourceKind::Dm, |found| found.1)
}

impl Device {
    /// The name in `/dev`. sysfs spells a slash as `!`.
    pub fn path(&self) -> PathBuf {
        Path::new("/dev").join(self.name.replace('!', "/"))
    }

    pub fn sysfs(&self) -> PathBuf {
        Path::new("/sys/class/block").join(&self.name)
    }

    /// Whether the kernel made it from something else, so that it can be taken apart.
    pub fn is_assembled(&self) -> bool {
        !matches!(self.kind, DeviceKind::Disk | DeviceKind::RemoteDisk | DeviceKind::Partition)
    }

    pub fn is_remote(&self) -> bool {
        matches!(self.kind, DeviceKind::RemoteDisk | DeviceKind::Nbd { .. })
    }

    pub fn is_suspended(&self) -> bool {
        matches!(self.kind, DeviceKind::Dm { suspended: true, .. })
    }

    /// Whether cryptsetup has opened it on the hardware encryption of a self-encrypting drive.
    pub fn is_opal(&self) -> bool {
        matches!(&self.kind, DeviceKind::Dm { uuid, .. } if uuid.starts_with("CRYPT-LUKS2-OPAL-"))
    }

    pub fn is_multipath(&self) -> bool {
        self.resource_kind() == ResourceKind::Multipath
    }

    /// Whether it is a physical or a network disk, with no block device below it.
    pub fn is_disk(&self) -> bool {
        matches!(self.kind, DeviceKind::Disk) || self.is_remote()
    }

    /// Whether it is a mapping whose name ends so. That is how LVM marks its inner volumes.
    pub fn has_suffix(&self, suffix: &str) -> bool {
        matches!(&self.kind, DeviceKind::Dm { name, .. } if name.as_encoded_bytes().ends_with(suffix.as_bytes()))
    }

    /// Whether it holds the metadata of one leg of an LVM RAID: `NAME_rmeta_0`.
    pub fn is_raid_metadata(&self) -> bool {
        let DeviceKind::Dm { name, .. } = &self.kind else { return false };
        memchr::memmem::find(name.as_encoded_bytes(), b"_rmeta_").is_some()
    }

    pub fn is_dm(&self) -> bool {
        matches!(self.kind, DeviceKind::Dm { .. })
    }

    /// Whether its contents go with the power: brd and zram.
    pub fn is_in_ram(&self) -> bool {
        self.name.starts_with("ram") || self.name.starts_with("zram")
    }

    pub fn encryption(&self) -> Encryption {
        match self.kind {
            DeviceKind::Dm { encryption, .. } => encryption,
            _ => Encryption::No,
        }
    }

    /// Whether it maps the range that `cryptsetup reencrypt` is rewriting. Being suspended is that
    /// range's only lock (`reencrypt_step` in cryptsetup's luks2_reencrypt.c).
    pub fn is_reencryption_hot_zone(&self) -> bool {
        self.has_suffix("-hotzone-forward") || self.has_suffix("-hotzone-backward")
    }

    pub fn resource_kind(&self) -> ResourceKind {
        match &self.kind {
            DeviceKind::Disk => ResourceKind::Disk,
            DeviceKind::RemoteDisk => ResourceKind::RemoteDisk,
            DeviceKind::Partition => ResourceKind::Partition,
            DeviceKind::Dm { encryption: Encryption::Yes, .. } => ResourceKind::Crypt,
            DeviceKind::Dm { uuid, .. } => kind_by_uuid(uuid),
            DeviceKind::Md { .. } => ResourceKind::Md,
            DeviceKind::Loop { .. } => ResourceKind::Loop,
            DeviceKind::Nbd { .. } => ResourceKind::Nbd,
            DeviceKind::Bcache => ResourceKind::Bcache,
            DeviceKind::Zram => ResourceKind::Zram,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: i32,
    /// Escaped.
    pub name: String,
    /// The process asked to outlive the final kill: by `@`, its cgroup, or `sendsigs.omit.d`.
    pub spared: bool,
    pub role: Option<DaemonRole>,
    /// The process has a socket, pipe or device open, through which it could be serving a disk.
    pub may_serve: bool,
    /// The process has /dev/mapper/control open, so a mapping may be suspended on its behalf.
    pub controls_dm: bool,
    /// SIGTERM does nothing: it is ignored, or the process is frozen.
    pub ignores_sigterm: bool,
    /// It has had a fatal signal, and runs no more code of its own.
    pub is_dying: bool,
    /// The mounts on which it has its executable, cwd, root, a descriptor or an mmap(2).
    pub mounts: BTreeSet<u32>,
    /// The file systems that it holds by an mmap(2) or through its own mount namespace.
    pub filesystems: BTreeSet<DeviceNumber>,
    pub devices: BTreeSet<DeviceNumber>,
}

impl Process {
    /// Whether it could be serving a disk, though we do not know it as a storage daemon.
    pub fn may_serve_unseen(&self) -> bool {
        self.may_serve && self.role.is_none()
    }
}

/// How a process keeps storage working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DaemonRole {
    Fuse,
    Nbd,
    Mdmon,
    /// Keeps paths to remote disks up: iscsid, multipathd.
    Transport,
}

/// Where the data of a mount is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Nothing that outlives the power: tmpfs, proc, autofs.
    Memory,
    Block,
    /// Other file systems: overlay, ecryptfs.
    Layers,
    Network,
    Fuse,
    /// A type that we do not know, with no block device: a vendor's cluster file system, perhaps.
    Unknown,
}

impl Backing {
    pub fn of(mount: &Mount) -> Self {
        match mount.fstype.split('.').next().unwrap_or_default() {
            "fuse" | "fuseblk" => Self::Fuse,
            "9p" | "afs" | "beegfs" | "ceph" | "cifs" | "coda" | "lustre" | "ncpfs" | "nfs"
            | "nfs4" | "orangefs" | "pvfs2" | "smb3" | "smbfs" | "vboxsf" | "virtiofs" => {
                Self::Network
            }
            "bcachefs" | "btrfs" | "jffs2" | "ubifs" | "zfs" => Self::Block,
            _ if !mount.filesystem.is_anonymous() => Self::Block,
            "aufs" | "ecryptfs" | "erofs" | "overlay" => Self::Layers,
            "apparmorfs" | "autofs" | "binder" | "binfmt_misc" | "bpf" | "cgroup" | "cgroup2"
            | "configfs" | "cpuset" | "debugfs" | "devpts" | "devtmpfs" | "efivarfs"
            | "functionfs" | "fusectl" | "gadgetfs" | "hugetlbfs" | "mqueue" | "nfsd" | "nsfs"
            | "ocfs2_dlmfs" | "openpromfs" | "pidfs" | "proc" | "pstore" | "ramfs" | "resctrl"
            | "rootfs" | "rpc_pipefs" | "s390_hypfs" | "securityfs" | "selinuxfs" | "smackfs"
            | "spufs" | "sysfs" | "tmpfs" | "tracefs" | "xenfs" => Self::Memory,
            _ => Self::Unknown,
        }
    }

    /// Whether even a path lookup through it waits for an answer from outside the kernel.
    pub fn has_server(self) -> bool {
        matches!(self, Self::Network | Self::Fuse)
    }
}
