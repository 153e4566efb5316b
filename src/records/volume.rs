//! A folder on a plain partition, described so that it can be mounted after the teardown.

use super::ticket;
use crate::image::locate::unmounted::{self, Recipe};
use crate::storage::mountinfo::{self, Mount};
use crate::storage::probe::{self, text_attribute};
use crate::storage::{Device, DeviceKind, DeviceNumber, Snapshot};
use crate::text::{escape, show};
use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount, umount};
use nix::sched::{CloneFlags, unshare};
use serde::{Deserialize, Serialize};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Those that need no helper to mount. A partition of unknown type is tried in this order.
const FSTYPES: [&str; 8] = ["vfat", "ext4", "xfs", "btrfs", "f2fs", "exfat", "ext3", "ext2"];

/// These choose kernel modules, and after the pivot no other can be loaded.
const DRIVER_OPTIONS: [&[u8]; 3] = [b"codepage=", b"iocharset=", b"utf8"];

#[derive(Debug, Serialize, Deserialize)]
pub struct Volume {
    /// On the running system.
    pub folder: OsString,
    /// The kernel's name: `sda1`.
    pub device: String,
    disk: String,
    identity: Vec<Option<String>>,
    /// `None` if only a mount will tell.
    fstype: Option<String>,
    options: String,
    /// From the top of the file system.
    pub inside: OsString,
    /// Its number in the mount table; `None` if it was not mounted.
    filesystem: Option<DeviceNumber>,
}

/// The running system's storage, with the boot partitions that are not mounted.
pub struct Survey {
    pub snapshot: Snapshot,
    pub unmounted: Vec<(&'static str, Recipe)>,
}

impl Survey {
    pub fn take() -> Result<Self> {
        let unmounted = unmounted::list().into_iter().map(|it| (it.point, it.recipe)).collect();
        Ok(Self { snapshot: probe::storage()?, unmounted })
    }

    pub fn has_own_filesystem(&self, folder: &Path) -> bool {
        self.snapshot.mounts.iter().any(|mount| mount.point == folder)
            || self.recipe(folder).is_some_and(|(point, _)| point == folder)
    }

    pub fn volume(&self, folder: &Path) -> Result<Volume> {
        match self.recipe(folder) {
            Some((point, recipe)) => self.unmounted_volume(folder, point, recipe),
            None => self.mounted_volume(folder),
        }
    }

    /// How to mount the partition that `folder` is on, if it is not mounted.
    fn recipe(&self, folder: &Path) -> Option<(&Path, &Recipe)> {
        let recipes = self.unmounted.iter().map(|(point, recipe)| (Path::new(point), recipe));
        let (point, recipe) =
            recipes.filter(|found| folder.starts_with(found.0)).max_by_key(|found| found.0)?;
        let deeper = self.mount_of(folder).filter(|mount| mount.point.as_path() > point);
        deeper.is_none().then_some((point, recipe))
    }

    fn mount_of(&self, folder: &Path) -> Option<&Mount> {
        let mounts = self.snapshot.mounts.iter().filter(|mount| folder.starts_with(&mount.point));
        mounts.max_by_key(|mount| &mount.point)
    }

    fn mounted_volume(&self, folder: &Path) -> Result<Volume> {
        let real = if self.has_own_filesystem(folder) {
            folder.to_owned()
        } else {
            fs::canonicalize(folder).ok().filter(|real| real.is_dir()).context("no such folder")?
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
        let mut volume = self.on_device(folder, number, &mount.filesystem_options)?;
        ensure!(!is_read_only(mount.options.as_bytes()), "it is mounted read-only");
        volume.fstype = Some(mount.fstype.clone());
        volume.filesystem = Some(mount.filesystem);
        volume.inside = mount.root.join(real.strip_prefix(&mount.point)?).into();
        Ok(volume)
    }

    fn unmounted_volume(&self, folder: &Path, point: &Path, recipe: &Recipe) -> Result<Volume> {
        let node = fs::metadata(device_path(&recipe.source))
            .with_context(|| format!("cannot find {}", escape(&recipe.source)))?;
        let fstype = Some(escape(&recipe.fstype)).filter(|name| !["", "auto"].contains(&&**name));
        if let Some(fstype) = &fstype {
            ensure!(FSTYPES.contains(&&**fstype), "it is on {fstype}");
        }
        ensure!(fstype.as_deref() != Some("btrfs"), "it is on btrfs, and not mounted");
        let volume =
            self.on_device(folder, DeviceNumber::from_raw(node.rdev()), &recipe.options)?;
        Ok(Volume { fstype, inside: folder.strip_prefix(point)?.into(), ..volume })
    }

    fn on_device(&self, folder: &Path, number: DeviceNumber, options: &[u8]) -> Result<Volume> {
        let device = self.device(number)?;
        let disk = match (&device.kind, device.lower.first()) {
            (DeviceKind::Partition, Some(&disk)) => self.device(disk)?,
            _ => device,
        };
        ensure!(
            disk.kind == DeviceKind::Disk,
            "it is on {}, not on a plain partition",
            disk.kind_name()
        );
        ensure!(!is_read_only(options), "it is mounted read-only");
        let chooses_driver =
            |option: &&[u8]| DRIVER_OPTIONS.iter().any(|it| option.starts_with(it));
        let options = options.split(|&byte| byte == b',').filter(chooses_driver);
        Ok(Volume {
            folder: folder.into(),
            device: device.name.clone(),
            disk: disk.name.clone(),
            identity: identity(&device.name),
            fstype: None,
            options: options.map(escape).collect::<Vec<_>>().join(","),
            inside: OsString::new(),
            filesystem: None,
        })
    }

    fn device(&self, number: DeviceNumber) -> Result<&Device> {
        let mut devices = self.snapshot.devices.iter();
        devices.find(|device| device.number == number).context("it is on no block device")
    }
}

fn is_read_only(options: &[u8]) -> bool {
    options.split(|&byte| byte == b',').any(|option| option == b"ro")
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
    let folder = Path::new("/sys/class/block").join(device);
    ["diskseq", "../diskseq", "start"].map(|name| text_attribute(folder.join(name))).into()
}

/// Calls `work` with `folder` of the running system, which is mounted for the while if it must be.
pub fn reach<T>(folder: &Path, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let survey = Survey::take()?;
    match survey.recipe(folder) {
        Some(_) => survey.volume(folder)?.visit(work),
        None => work(folder),
    }
}

impl Volume {
    /// Whether `device` is its partition or its disk.
    pub fn is_on(&self, device: &str) -> bool {
        device == self.device || device == self.disk
    }

    /// Mounts a partition that is not in use once, while the kernel can still load its driver.
    pub fn load_drivers(&self) {
        if self.filesystem.is_none() {
            let _ = self.visit(|_| Ok(()));
        }
    }

    /// Calls `work` with the folder, writable. Then the file system is as it was: gone, or read-only.
    pub fn visit<T>(&self, work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
        ensure!(identity(&self.device) == self.identity, "{} is gone", show(&self.device));
        let is_it = |mount: &&Mount| {
            Some(mount.filesystem) == self.filesystem && Some(&mount.fstype) == self.fstype.as_ref()
        };
        let stays_read_only =
            mountinfo::read()?.iter().find(is_it).is_some_and(Mount::filesystem_is_read_only);
        let flags = if stays_read_only { MsFlags::MS_RDONLY } else { MsFlags::empty() };
        let mounted = self.mount(flags)?;
        let inside = Path::new(&self.inside);
        let folder = mounted.point.join(inside.strip_prefix("/").unwrap_or(inside));
        if !stays_read_only {
            return work(&folder);
        }
        mounted.remount(MsFlags::empty()).context("cannot make it writable")?;
        let result = work(&folder);
        mounted.remount(MsFlags::MS_RDONLY).context("cannot make it read-only again")?;
        result
    }

    fn mount(&self, flags: MsFlags) -> Result<Mounted> {
        let node = Path::new("/dev").join(self.device.replace('!', "/"));
        match self.fstype.as_deref() {
            // The mount table gives a subvolume's path from the very top.
            Some("btrfs") => Mounted::new(&node, "btrfs", flags, "subvolid=5"),
            Some(fstype) => Mounted::new(&node, fstype, flags, &self.options),
            None => (FSTYPES.into_iter().filter(|&fstype| fstype != "btrfs"))
                .find_map(|it| {
                    Mounted::new(&node, it, flags | MsFlags::MS_SILENT, &self.options).ok()
                })
                .ok_or_else(|| anyhow!("cannot mount it as any type that is known")),
        }
    }
}

/// A mount that no other process sees. Only for a process that was forked for the purpose.
pub struct Mounted {
    pub point: PathBuf,
}

impl Mounted {
    pub fn new(source: &Path, fstype: &str, flags: MsFlags, options: &str) -> Result<Self> {
        let point = Path::new(ticket::FOLDER).join("place");
        fs::create_dir_all(&point).with_context(|| format!("cannot make {}", show(&point)))?;
        unshare(CloneFlags::CLONE_NEWNS).context("cannot make a mount namespace")?;
        let _ = mount(
            None::<&str>,
            "/",
            None::<&str>,
            MsFlags::MS_REC | MsFlags::MS_SLAVE,
            None::<&str>,
        );
        let flags = flags | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC | MsFlags::MS_NOSUID;
        mount(Some(source), &point, Some(fstype), flags, Some(options))
            .map_err(|errno| anyhow!("cannot mount it: {}", errno.desc()))?;
        Ok(Self { point })
    }

    fn remount(&self, flags: MsFlags) -> Result<(), Errno> {
        mount(None::<&str>, &self.point, None::<&str>, flags | MsFlags::MS_REMOUNT, None::<&str>)
    }
}

impl Drop for Mounted {
    /// The end of the namespace would unmount it too, but after the caller has gone on to reboot.
    fn drop(&mut self) {
        let _ = umount(&self.point);
    }
}
