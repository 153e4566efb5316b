//! Chooses where the report waits for the next boot.

use super::efi;
use super::volume::{Survey, Volume};
use crate::options::ReportPlace;
use crate::text::show;
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fmt;
use std::path::Path;

#[derive(Debug, Serialize, Deserialize)]
pub enum Place {
    Efi,
    Folder(Volume),
}

/// A place as the next boot finds it, when its disk may have another name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Address {
    Efi,
    Folder(OsString),
}

impl Place {
    pub(super) fn choose(setting: &ReportPlace) -> Result<Self> {
        match setting {
            ReportPlace::Off => bail!("rd.shutdown.report=off"),
            ReportPlace::Efi => {
                ensure!(efi::is_offered(), "this machine did not boot by EFI");
                Ok(Self::Efi)
            }
            ReportPlace::Directory(folder) => {
                Survey::take()?.volume(folder).map(Self::Folder).with_context(|| show(folder))
            }
            ReportPlace::Auto => automatic(&Survey::take()?).map(Self::Folder),
        }
    }

    pub(super) fn address(&self) -> Address {
        match self {
            Self::Efi => Address::Efi,
            Self::Folder(volume) => Address::Folder(volume.folder.clone()),
        }
    }
}

/// A partition of its own comes before a `/boot` that is a folder of the root.
pub fn automatic(survey: &Survey) -> Result<Volume> {
    let boot = Path::new("/boot");
    let own = [boot, Path::new("/efi"), Path::new("/boot/efi")];
    let own = own.into_iter().filter(|folder| survey.has_own_filesystem(folder));
    let mut causes = Vec::new();
    for folder in own.chain((!survey.has_own_filesystem(boot)).then_some(boot)) {
        match survey.volume(folder) {
            Ok(volume) => return Ok(volume),
            Err(cause) => causes.push(format!("{}: {cause:#}", show(folder))),
        }
    }
    Err(anyhow!(causes.join("; ")))
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Efi => self.address().fmt(f),
            Self::Folder(volume) => write!(f, "{} on {}", self.address(), show(&volume.device)),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Efi => write!(f, "the EFI variable {}", efi::NAME),
            Self::Folder(path) => f.write_str(&show(path)),
        }
    }
}
