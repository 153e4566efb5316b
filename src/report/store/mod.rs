//! Where the report is kept between the shutdown and the next boot.

pub(super) mod efi;
pub(super) mod file;
pub(super) mod partition;
mod private_mount;

use crate::options::ReportStore;
use crate::text::show;
use anyhow::{Context, Result, anyhow, bail, ensure};
use partition::{Partition, Partitions};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fmt;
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
    pub(super) fn choose(setting: &ReportStore) -> Result<Self> {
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
            ReportStore::Auto => automatic(&Partitions::read()?).map(Self::Directory),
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

    pub(super) fn write(&self, report: &[u8]) -> Result<()> {
        match self {
            Self::Efi => efi::write(report),
            Self::Directory(partition) => partition.with_directory(|it| file::write(it, report)),
        }
    }

    pub(super) fn location(&self) -> StoreLocation {
        match self {
            Self::Efi => StoreLocation::Efi,
            Self::Directory(partition) => StoreLocation::Directory(partition.directory.clone()),
        }
    }
}

impl StoreLocation {
    /// The inner error is about the report, and the outer one about the store.
    pub(super) fn read(&self) -> Result<Result<Option<Vec<u8>>>> {
        match self {
            Self::Efi => efi::read(),
            Self::Directory(path) => {
                partition::with_host_directory(Path::new(path), |it| Ok(file::read(it)))
            }
        }
    }

    pub(super) fn remove(&self) -> Result<()> {
        match self {
            Self::Efi => efi::remove(),
            Self::Directory(path) => partition::with_host_directory(Path::new(path), file::remove),
        }
    }
}

/// A partition of its own comes before a `/boot` that is a directory of the root.
pub fn automatic(partitions: &Partitions) -> Result<Partition> {
    let boot = Path::new("/boot");
    let own = [boot, Path::new("/efi"), Path::new("/boot/efi")];
    let own = own.into_iter().filter(|directory| partitions.has_own_filesystem(directory));
    let mut causes = Vec::new();
    for directory in own.chain((!partitions.has_own_filesystem(boot)).then_some(boot)) {
        match partitions.partition(directory) {
            Ok(partition) => return Ok(partition),
            Err(cause) => causes.push(format!("{}: {cause:#}", show(directory))),
        }
    }
    Err(anyhow!(causes.join("; ")))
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
