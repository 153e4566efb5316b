//! What `install` changed, kept so that this and every later release can undo it.

use crate::fs::{Tree, atomic, read_regular};
use crate::init::{Init, Item, ItemKind, Setup};
use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

pub const PATH: &str = "/var/lib/pivotdown/installed.json";
pub const DIRECTORY: &str = "/var/lib/pivotdown";
const VERSION: u32 = 1;
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    #[serde(rename = "setup")]
    pub installation: Installation,
    pub entries: Vec<Entry>,
    /// The directories that had to be made, parents first.
    #[serde(rename = "folders")]
    pub directories: Vec<String>,
    /// `uninstall` has begun, and the entries are what it has yet to remove.
    #[serde(default, rename = "uninstalled")]
    pub is_uninstalled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Installation {
    pub init: &'static dyn Init,
    #[serde(flatten)]
    pub setup: Setup,
}

impl Installation {
    pub fn does_anything(&self) -> bool {
        self.init.pivots_by_itself() || self.setup.engine || self.setup.shutdown_command
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub path: String,
    pub kind: ItemKind,
    /// CRC-32 of the content or the link's target, to tell whether someone has changed it since.
    pub checksum: u32,
    /// Another file had this path, and is kept beside it.
    #[serde(rename = "displaced")]
    pub has_backup: bool,
    /// A package may own the path, so another file that appears there is not an edit of ours.
    #[serde(rename = "borrowed")]
    pub is_system_path: bool,
}

impl Entry {
    pub fn of(item: &Item) -> Self {
        let Item { path, kind, is_system_path, .. } = item;
        Self {
            path: path.clone(),
            kind: *kind,
            checksum: checksum(&item.content),
            has_backup: false,
            is_system_path: *is_system_path,
        }
    }
}

pub fn checksum(content: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(content);
    crc.sum()
}

/// What the record's path holds.
pub enum Stored {
    Nothing,
    /// It is empty or cut short, as after a crash.
    Damaged(serde_json::Error),
    Whole(Record),
}

impl Record {
    pub fn new(installation: Installation) -> Self {
        let (entries, directories) = (Vec::new(), Vec::new());
        Self { version: VERSION, installation, entries, directories, is_uninstalled: false }
    }

    pub fn read(root: &Tree) -> Result<Stored> {
        let content = root.real_path(PATH).map_err(Into::into);
        let content = content.and_then(|path| read_regular(&path, MAX_BYTES));
        content
            .and_then(|content| content.map_or(Ok(Stored::Nothing), |it| Self::parse(&it)))
            .with_context(|| format!("cannot read the install record {PATH}"))
    }

    fn parse(content: &[u8]) -> Result<Stored> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        match serde_json::from_slice(content) {
            Ok(Versioned { version }) if version > VERSION => {
                bail!("it has version {version}: use the release that wrote it")
            }
            _ => Ok(serde_json::from_slice(content).map_or_else(Stored::Damaged, Stored::Whole)),
        }
    }

    pub fn write(&self, root: &Tree) -> Result<()> {
        let content = serde_json::to_string_pretty(self)? + "\n";
        (root.real_path(PATH))
            .and_then(|path| atomic::write(&path, content.as_bytes(), 0o644))
            .with_context(|| format!("cannot write {PATH}"))
    }

    pub fn entry(&self, path: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.path == path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_of_format_1_opens_whole() {
        let sample = include_str!("../../tests/format-1/installed.json");
        let Ok(Stored::Whole(record)) = Record::parse(sample.as_bytes()) else { panic!() };
        let stored: serde_json::Value = serde_json::from_str(sample).unwrap();
        assert_eq!(serde_json::to_value(record).unwrap(), stored);
    }
}
