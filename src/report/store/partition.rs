//! A directory on a plain partition, described so that it can be mounted after the teardown.

use super::private_mount::PrivateMount;
use super::{boot_partitions, file};
use crate::fs::mount::MountFlags;
use crate::fs::sysfs::text_attribute;
use crate::image::locate::unmounted::MountSpec;
use crate::storage::mountinfo::{self, Mount};
use crate::storage::probe;
use crate::storage::{Device, DeviceKind, DeviceNumber, Snapshot};
use crate::text::{escape, show};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The types that need no mount helper. A partition of unknown type is tried in this order.
const FSTYPES: [&str; 8] = ["vfat", "ext4", "xfs", "btrfs", "f2fs", "exfat", "ext3", "ext2"];

/// Options that are the mount's or mount(8)'s, and not the file system's. All others are repeated: XFS,
/// for one, forgets its quotas if it is mounted without them.
const NOT_THE_FILESYSTEMS: [&str; 22] = [
    "_netdev",
    "async",
    "atime",
    "auto",
    "defaults",
    "dev",
    "diratime",
    "dirsync",
    "exec",
    "fail",
    "group",
    "iversion",
    "lazytime",
    "owner",
    "relatime",
    "ro",
    "rw",
    "strictatime",
    "suid",
    "symfollow",
    "sync",
    "seclabel",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Partition {
    /// On the running system.
    #[serde(rename = "folder")]
    pub directory: OsString,
    /// The kernel's name: `sda1`.
    pub device: String,
    disk: String,
    identity: Vec<Option<String>>,
    /// `None` if only a mount will tell.
    fstype: Option<String>,
    options: String,
    /// From the top of the file system.
    pub inside: OsString,
    /// The file system's number in the mount table; `None` if it was not mounted.
    filesystem: Option<DeviceNumber>,
    /// The running system does not write to it.
    #[serde(skip)]
    is_read_only: bool,
    /// Nobody has named it, and it has not been looked into yet.
    #[serde(default)]
    is_unchecked: bool,
}

/// The running system's storage, and how its boot partitions are to be mounted, whether they are or not.
pub struct Partitions {
    pub snapshot: Snapshot,
    pub configured: Vec<(PathBuf, MountSpec)>,
}

impl Partitions {
    pub fn read() -> Result<Self> {
        Ok(Self { snapshot: probe::storage()?, configured: boot_partitions::configured() })
    }

    pub fn has_own_filesystem(&self, directory: &Path) -> bool {
        self.snapshot.mounts.iter().any(|mount| mount.point == directory)
            || self.spec(directory).is_some_and(|(point, _)| point == directory)
    }

    pub fn partition(&self, directory: &Path) -> Result<Partition> {
        match self.spec(directory) {
            Some((point, spec)) => self.unmounted_partition(directory, point, spec),
            None => self.mounted_partition(directory),
        }
    }

    /// The same, if nothing speaks against writing to it.
    pub fn unasked(&self, directory: &Path, may_mount: bool) -> Result<Partition> {
        let mut partition = self.partition(directory)?;
        ensure!(!partition.is_read_only, "it is set up as read-only");
        let is_noauto = |(point, spec): &(PathBuf, MountSpec)| {
            point == directory && has_option(&spec.options, "noauto")
        };
        ensure!(!self.configured.iter().any(is_noauto), "it is set up as noauto");
        match (partition.is_mounted(), may_mount) {
            (true, _) => file::ensure_unshared(directory)?,
            (false, true) => partition.read_directory(file::ensure_unshared)?,
            (false, false) => partition.is_unchecked = true,
        }
        Ok(partition)
    }

    /// How to mount the partition that `directory` is on, if it is not mounted.
    fn spec(&self, directory: &Path) -> Option<(&Path, &MountSpec)> {
        let above = self.configured.iter().filter(|(point, _)| directory.starts_with(point));
        let (point, spec) = above.max_by_key(|(point, _)| point)?;
        let is_mounted = |mount: &Mount| {
            mount.point > *point || mount.point == *point && mount.fstype != "autofs"
        };
        (!self.mount_of(directory).is_some_and(is_mounted)).then_some((point, spec))
    }

    /// A file system can also be read-only because of an error, or because somebody has remounted it
    /// so. Only a boot partition that is always so is one that updates write to all the same.
    fn is_configured_read_only(&self, mount: &Mount) -> bool {
        let is_it = |(point, spec): &(PathBuf, MountSpec)| {
            *point == mount.point && is_read_only(&spec.options)
        };
        self.configured.iter().any(is_it)
    }

    fn mount_of(&self, directory: &Path) -> Option<&Mount> {
        let mounts =
            self.snapshot.mounts.iter().filter(|mount| directory.starts_with(&mount.point));
        mounts.max_by_key(|mount| &mount.point)
    }

    fn mounted_partition(&self, directory: &Path) -> Result<Partition> {
        let real = if self.has_own_filesystem(directory) {
            directory.to_owned()
        } else {
            fs::canonicalize(directory)
                .ok()
                .filter(|real| real.is_dir())
                .context("no such directory")?
        };
        let mount = self.mount_of(&real).context("it is on no mount")?;
        ensure!(FSTYPES.contains(&&*mount.fstype), "it is on {}", show(&mount.fstype));
        let mut named = self.snapshot.named_devices.iter().filter(|it| it.0 == mount.filesystem);
        let number = named.next().map_or(mount.filesystem, |named| named.1);
        let mut pools = self.snapshot.superblocks.iter().filter(|it| it.devices.contains(&number));
        let is_alone = pools.all(|pool| pool.devices.len() == 1);
        ensure!(
            is_alone && (mount.fstype == "btrfs" || number == mount.filesystem),
            "it is on several devices"
        );
        let mut partition = self.on_device(directory, number, &mount.filesystem_options)?;
        ensure!(
            !mount.filesystem_is_read_only() || self.is_configured_read_only(mount),
            "it is mounted read-only"
        );
        partition.is_read_only |= is_read_only(mount.options.as_bytes());
        partition.fstype = Some(mount.fstype.clone());
        partition.filesystem = Some(mount.filesystem);
        partition.inside = mount.root.join(real.strip_prefix(&mount.point)?).into();
        Ok(partition)
    }

    fn unmounted_partition(
        &self,
        directory: &Path,
        point: &Path,
        spec: &MountSpec,
    ) -> Result<Partition> {
        let node = fs::metadata(device_path(&spec.source))
            .with_context(|| format!("cannot find {}", escape(&spec.source)))?;
        let fstype = Some(escape(&spec.fstype)).filter(|name| !["", "auto"].contains(&&**name));
        if let Some(fstype) = &fstype {
            ensure!(FSTYPES.contains(&&**fstype), "it is on {fstype}");
        }
        ensure!(fstype.as_deref() != Some("btrfs"), "it is on btrfs, and not mounted");
        let partition =
            self.on_device(directory, DeviceNumber::from_raw(node.rdev()), &spec.options)?;
        Ok(Partition { fstype, inside: directory.strip_prefix(point)?.into(), ..partition })
    }

    fn on_device(
        &self,
        directory: &Path,
        number: DeviceNumber,
        options: &[u8],
    ) -> Result<Partition> {
        let device = self.device(number)?;
        let disk = match (&device.kind, device.lower.first()) {
            (DeviceKind::Partition, Some(&disk)) => self.device(disk)?,
            _ => device,
        };
        ensure!(
            disk.kind == DeviceKind::Disk,
            "it is on {}, not on a plain partition",
            disk.resource_kind()
        );
        let ro = text_attribute(Path::new("/sys/class/block").join(&device.name).join("ro"));
        ensure!(ro.as_deref() != Some("1"), "it is write-protected");
        let is_read_only = is_read_only(options);
        Ok(Partition {
            directory: directory.into(),
            device: device.name.clone(),
            disk: disk.name.clone(),
            identity: identity(&device.name),
            fstype: None,
            options: filesystems_own(options),
            inside: OsString::new(),
            filesystem: None,
            is_read_only,
            is_unchecked: false,
        })
    }

    fn device(&self, number: DeviceNumber) -> Result<&Device> {
        let mut devices = self.snapshot.devices.iter();
        devices.find(|device| device.number == number).context("it is on no block device")
    }
}

fn is_read_only(options: &[u8]) -> bool {
    has_option(options, "ro")
}

fn has_option(options: &[u8], name: &str) -> bool {
    options.split(|&byte| byte == b',').any(|option| option == name.as_bytes())
}

/// btrfs is mounted from its very top, so a subvolume is left out too.
pub fn filesystems_own(options: &[u8]) -> String {
    let is_own = |option: &String| {
        let positive = option.strip_prefix("no").unwrap_or(option);
        let prefixes = ["x-", "X-", "comment=", "subvol", "uhelper=", "helper="];
        !(option.is_empty()
            || NOT_THE_FILESYSTEMS.contains(&positive)
            || ["user", "users"].contains(&positive)
            || prefixes.iter().any(|prefix| option.starts_with(prefix)))
    };
    let options = options
        .split(|&byte| byte == b',')
        .map(|it| String::from_utf8_lossy(&mountinfo::unescape(it)).into_owned());
    options.filter(is_own).collect::<Vec<_>>().join(",")
}

/// `UUID=1234` is `/dev/disk/by-uuid/1234`.
fn device_path(source: &[u8]) -> PathBuf {
    let by_tag = |tag: &str| {
        let value = source.strip_prefix(tag.as_bytes())?.strip_prefix(b"=")?;
        Some(
            Path::new(&format!("/dev/disk/by-{}", tag.to_lowercase()))
                .join(OsStr::from_bytes(value)),
        )
    };
    let tagged = ["UUID", "LABEL", "PARTUUID", "PARTLABEL"].into_iter().find_map(by_tag);
    tagged.unwrap_or_else(|| OsStr::from_bytes(source).into())
}

/// Tells a device from another that has since taken its name.
fn identity(device: &str) -> Vec<Option<String>> {
    let directory = Path::new("/sys/class/block").join(device);
    ["diskseq", "../diskseq", "start"].map(|name| text_attribute(directory.join(name))).into()
}

/// Calls `work` with `directory` of the running system, which is mounted for the while if it must be.
pub fn with_host_directory<T>(
    directory: &Path,
    access: Access,
    work: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let partitions = Partitions::read()?;
    match partitions.spec(directory) {
        Some(_) if access == Access::Read => partitions.partition(directory)?.read_directory(work),
        Some(_) => partitions.partition(directory)?.with_directory(work),
        None => work(directory),
    }
}

impl Partition {
    /// Whether `device` is its partition or its disk.
    pub fn is_on(&self, device: &str) -> bool {
        device == self.device || device == self.disk
    }

    pub fn is_mounted(&self) -> bool {
        self.filesystem.is_some()
    }

    /// Mounts a partition that is not in use once, while the kernel can still load its driver.
    pub fn load_drivers(&self) {
        if !self.is_mounted() {
            self.read_directory(|_| Ok(())).tolerate("mount the report's partition");
        }
    }

    /// Mounts it read-only, for which its disk may have to spin up.
    pub fn probe(&self) -> Result<()> {
        ensure!(identity(&self.device) == self.identity, "{} is gone", show(&self.device));
        if self.is_unchecked {
            return self.read_directory(file::ensure_unshared);
        }
        // A file system that is still open refuses, and has been synced a moment ago.
        if !mountinfo::read()?.iter().any(|mount| Some(mount.filesystem) == self.filesystem) {
            self.read_directory(|_| Ok(())).tolerate("look into the report's partition");
        }
        Ok(())
    }

    /// For one that is not mounted.
    fn read_directory<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        let mounted = self.mount(MountFlags::RDONLY)?;
        work(&self.inside(&mounted))
    }

    fn inside(&self, mounted: &PrivateMount) -> PathBuf {
        let inside = Path::new(&self.inside);
        mounted.point().join(inside.strip_prefix("/").unwrap_or(inside))
    }

    fn node(&self) -> PathBuf {
        Path::new("/dev").join(self.device.replace('!', "/"))
    }

    /// Calls `work` with the directory, writable. Then the file system is as it was: gone, or read-only.
    pub fn with_directory<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        ensure!(identity(&self.device) == self.identity, "{} is gone", show(&self.device));
        let is_it = |mount: &&Mount| {
            Some(mount.filesystem) == self.filesystem && Some(&mount.fstype) == self.fstype.as_ref()
        };
        let stays_read_only =
            mountinfo::read()?.iter().find(is_it).is_some_and(Mount::filesystem_is_read_only);
        let flags = if stays_read_only { MountFlags::RDONLY } else { MountFlags::empty() };
        let mounted = self.mount(flags)?;
        let directory = self.inside(&mounted);
        if !stays_read_only {
            return work(&directory);
        }
        mounted.remount(MountFlags::empty()).context("cannot make it writable")?;
        let result = work(&directory);
        mounted.remount(MountFlags::RDONLY).context("cannot make it read-only again")?;
        result
    }

    fn mount(&self, flags: MountFlags) -> Result<PrivateMount> {
        let node = self.node();
        match self.fstype.as_deref() {
            // The mount table gives a subvolume's path from the very top.
            Some("btrfs") => PrivateMount::new(
                &node,
                "btrfs",
                flags,
                format!("subvolid=5,{}", self.options).trim_end_matches(','),
            ),
            Some(fstype) => PrivateMount::new(&node, fstype, flags, &self.options),
            None => (FSTYPES.into_iter().filter(|&fstype| fstype != "btrfs"))
                .find_map(|it| {
                    PrivateMount::new(
                        &node,
                        it,
                        flags | MountFlags::from_bits_retain(libc::MS_SILENT),
                        &self.options,
                    )
                    .ok()
                })
                .ok_or_else(|| anyhow!("cannot mount it as any type that is known")),
        }
    }
}
