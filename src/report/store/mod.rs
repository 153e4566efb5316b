//! Where the report is kept between the shutdown and the next boot.

mod boot_partitions;
pub(super) mod efi;
pub(super) mod file;
pub(super) mod partition;
mod private_mount;

use crate::options::ReportStore;
use crate::sys::ioctl;
use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use partition::{Access, Partition, Partitions};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::path::Path;

#[derive(Debug, Serialize, Deserialize)]
pub enum Store {
    Efi,
    #[serde(rename = "Folder")]
    Directory(Partition),
}

/// A store as the next boot finds it, when its disk may have another name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StoreLocation {
    Efi,
    #[serde(rename = "folder")]
    Directory(OsString),
}

impl Store {
    /// With `may_mount`, a partition that is not mounted is looked into. Call it in a child.
    pub(super) fn choose(setting: &ReportStore, may_mount: bool) -> Result<Self> {
        match setting {
            ReportStore::Off => bail!("rd.shutdown.report=off"),
            ReportStore::Efi => {
                ensure!(efi::is_offered(), "this machine did not boot by EFI");
                Ok(Self::Efi)
            }
            ReportStore::Directory(directory) => Partitions::read()?
                .partition(directory)
                .map(Self::Directory)
                .with_context(|| show(directory)),
            ReportStore::Auto => automatic(&Partitions::read()?, may_mount).map(Self::Directory),
        }
    }

    /// Whether `device` is its partition or its disk.
    pub(super) fn is_on(&self, device: &str) -> bool {
        matches!(self, Self::Directory(partition) if partition.is_on(device))
    }

    pub(super) fn max_bytes(&self) -> usize {
        match self {
            Self::Efi => efi::MAX_BYTES,
            Self::Directory(_) => file::MAX_BYTES,
        }
    }

    /// Whether the running system leaves its partition unmounted.
    pub(super) fn is_unmounted(&self) -> bool {
        matches!(self, Self::Directory(partition) if !partition.is_mounted())
    }

    /// Finds out whether it answers, in a way that may be abandoned.
    pub(super) fn probe(&self) -> Result<()> {
        match self {
            Self::Efi => Ok(()),
            Self::Directory(partition) => partition.probe(),
        }
    }

    /// `boots` are this system's, newest first.
    pub(super) fn write(&self, boots: &[String], report: &[u8]) -> Result<()> {
        match self {
            Self::Efi => efi::write(report),
            Self::Directory(partition) => {
                partition.with_directory(|it| while_thawed(it, || file::write(it, boots, report)))
            }
        }
    }

    pub(super) fn location(&self) -> StoreLocation {
        match self {
            Self::Efi => StoreLocation::Efi,
            Self::Directory(partition) => StoreLocation::Directory(partition.directory.clone()),
        }
    }
}

/// The teardown freezes a file system that a writer keeps from becoming read-only.
fn while_thawed(directory: &Path, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let directory = File::open(directory)?;
    let was_frozen = ioctl::fithaw(&directory).is_ok();
    let result = work();
    if was_frozen {
        ioctl::fifreeze(&directory).context("cannot freeze it again")?;
    }
    result
}

impl StoreLocation {
    /// The inner error is about the report, and the outer one about the store.
    pub(super) fn read(&self, boot: &str) -> Result<Result<Option<Vec<u8>>>> {
        match self {
            Self::Efi => efi::read(),
            Self::Directory(path) => {
                partition::with_host_directory(Path::new(path), Access::Read, |it| {
                    Ok(file::read(it, boot))
                })
            }
        }
    }

    pub(super) fn remove(&self, boot: &str) -> Result<()> {
        match self {
            Self::Efi => efi::remove(),
            Self::Directory(path) => {
                partition::with_host_directory(Path::new(path), Access::Write, |it| {
                    file::remove(it, boot)
                })
            }
        }
    }
}

/// The first boot partition that can be written to unasked.
pub fn automatic(partitions: &Partitions, may_mount: bool) -> Result<Partition> {
    let [boot, efi, boot_efi, firmware] = boot_partitions::POINTS.map(Path::new);
    let own = |point| partitions.has_own_filesystem(point).then_some(point);
    let boot_on_root = own(boot).is_none().then_some(boot);
    let usual = [own(boot), own(efi), own(boot_efi), boot_on_root, own(firmware)];
    let points = partitions.configured.iter().map(|(point, _)| point.as_path());
    let of_proxmox = points.filter(|point| point.starts_with(boot_partitions::PROXMOX_MOUNTS));
    let mounted = partitions.snapshot.mounts.iter().map(|mount| mount.point.as_path());
    let of_live_boot =
        mounted.filter(|point| point.parent() == Some(boot_partitions::LIVE_PERSISTENCE.as_ref()));

    let mut causes = Vec::new();
    for directory in usual.into_iter().flatten().chain(of_proxmox).chain(of_live_boot) {
        match partitions.unasked(directory, may_mount) {
            Ok(partition) => return Ok(partition),
            Err(cause) => causes.push(format!("{}: {cause:#}", show(directory))),
        }
    }
    bail!(causes.join("; "))
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Efi => self.location().fmt(f),
            Self::Directory(partition) => {
                write!(f, "{} on {}", self.location(), show(&partition.device))
            }
        }
    }
}

impl fmt::Display for StoreLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Efi => write!(f, "the EFI variable {}", efi::NAME),
            Self::Directory(path) => f.write_str(&show(path)),
        }
    }
}
