//! What `install` changed, kept so that this and every later release can undo it.

use super::root::{self, Root};
use crate::inits::Init;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::{fs, io};

pub const PATH: &str = "/var/lib/pivotdown/installed.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Record {
    version: u32,
    pub setup: Setup,
    pub entries: Vec<Entry>,
    /// The folders that had to be made, parents first.
    pub folders: Vec<String>,
}

/// What was asked for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    pub init: Init,
    pub executable: String,
    pub engine: bool,
    pub shutdown_command: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub path: String,
    pub kind: Kind,
    /// CRC-32 of the content or the link's target, to tell whether someone has changed it since.
    pub checksum: u32,
    /// Another file had this name, and waits beside it.
    pub displaced: bool,
    /// The name is one of the system's, so a file that appears under it is no edit of ours.
    pub borrowed: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    File,
    Link,
    /// Lines of ours in a file of someone else's.
    Lines,
}

impl Record {
    pub fn new(setup: Setup) -> Self {
        Self { version: VERSION, setup, entries: Vec::new(), folders: Vec::new() }
    }

    pub fn read(root: &Root) -> Result<Option<Self>> {
        let record = match fs::read(root.target(PATH)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            content => content.map_err(Into::into).and_then(|content| Self::parse(&content)),
        };
        record.map(Some).with_context(|| format!("cannot read the install record {PATH}"))
    }

    fn parse(content: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_slice(content)?;
        ensure!(version <= VERSION, "it has version {version}: use the release that wrote it");
        Ok(serde_json::from_slice(content)?)
    }

    pub fn write(&self, root: &Root) -> Result<()> {
        let content = serde_json::to_string_pretty(self)? + "\n";
        root::write_file(&root.target(PATH), content.as_bytes(), 0o644)
            .with_context(|| format!("cannot write {PATH}"))
    }

    pub fn entry(&self, path: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.path == path)
    }
}
