//! The machine's storage and those who use it, at one moment, as plain data.

use super::DeviceNumber;
use super::mountinfo::Mount;
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub mounts: Vec<Mount>,
    pub swaps: Vec<Swap>,
    pub devices: Vec<Device>,
    pub superblocks: Vec<Superblock>,
    /// File system and device, where the mount table names the device by a path alone.
    pub named_devices: Vec<(DeviceNumber, DeviceNumber)>,
    pub processes: Vec<Process>,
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
    },
    /// `container` is the array whose mdmon keeps this one's IMSM or DDF metadata.
    Md {
        container: Option<String>,
    },
    Loop {
        file: PathBuf,
    },
    Nbd {
        server: Option<i32>,
    },
    Bcache,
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

    pub fn is_multipath(&self) -> bool {
        self.kind_name() == "multipath"
    }

    /// For dm this goes by the UUID, which any user may read, and not by the table.
    pub fn kind_name(&self) -> &'static str {
        match &self.kind {
            DeviceKind::Disk => "disk",
            DeviceKind::RemoteDisk => "remote-disk",
            DeviceKind::Partition => "partition",
            DeviceKind::Dm { uuid, .. } => {
                let prefixes = [
                    ("CRYPT-INTEGRITY-", "integrity"),
                    ("CRYPT-SUBDEV-", "integrity"),
                    ("CRYPT-VERITY-", "verity"),
                    ("CRYPT-", "crypt"),
                    ("LVM-", "lvm"),
                    ("mpath-", "multipath"),
                ];
                prefixes
                    .iter()
                    .find(|(prefix, _)| uuid.starts_with(prefix))
                    .map_or("dm", |found| found.1)
            }
            DeviceKind::Md { .. } => "md",
            DeviceKind::Loop { .. } => "loop",
            DeviceKind::Nbd { .. } => "nbd",
            DeviceKind::Bcache => "bcache",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub pid: i32,
    /// Escaped.
    pub name: String,
    /// It asked to outlive the final kill: by `@`, its cgroup, or `sendsigs.omit.d`.
    pub spared: bool,
    pub duty: Option<Duty>,
    /// The mounts on which it has its executable, cwd, root, a descriptor or a mapping.
    pub mounts: BTreeSet<u32>,
    /// The file systems that it holds by a mapping or through its own mount namespace.
    pub filesystems: BTreeSet<DeviceNumber>,
    pub devices: BTreeSet<DeviceNumber>,
}

/// How a process keeps storage working.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Fuse,
    Nbd,
    Mdmon,
    /// Keeps paths to remote disks up: iscsid, multipathd.
    Transport,
}

/// What stands behind a mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Nothing that outlives the power: tmpfs, proc, autofs.
    Memory,
    Block,
    /// Other file systems: overlay, ecryptfs.
    Layers,
    Network,
    Fuse,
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
            _ => Self::Memory,
        }
    }

    /// Whether even a walk through it waits for an answer from outside the kernel.
    pub fn has_server(self) -> bool {
        matches!(self, Self::Network | Self::Fuse)
    }
}
