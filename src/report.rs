//! What a shutdown did, as plain data. Every name in it has been through `text::escape`.

use crate::action::Action;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub action: Action,
    pub phases: Vec<Phase>,
    pub released: Vec<Resource>,
    pub left: Vec<Leftover>,
    pub hooks: Vec<HookRun>,
    pub keys: Keys,
    /// Trouble that left nothing behind: a write error, a dead server that was cut off.
    pub problems: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Phase {
    pub name: String,
    pub milliseconds: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resource {
    /// `mount`, `filesystem`, `swap`, `process`, or a kind of device such as `crypt` or `md`.
    pub kind: String,
    pub name: String,
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leftover {
    #[serde(flatten)]
    pub resource: Resource,
    pub cause: String,
    pub held_by: Vec<String>,
    pub data: Data,
}

impl fmt::Display for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.resource, self.cause)?;
        if !self.held_by.is_empty() {
            write!(f, "; held by {}", self.held_by.join(", "))?;
        }
        f.write_str(match self.data {
            Data::Safe => "; its data is safe",
            Data::Synced => "; its data is synced",
            Data::AtRisk => "; its data may be lost",
        })
    }
}

/// Whether what was written to a leftover is on its disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Data {
    /// Read-only, frozen, or with nothing to write.
    Safe,
    /// Flushed, but still writable: the next boot may replay a journal.
    Synced,
    AtRisk,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HookRun {
    pub name: String,
    pub phase: String,
    pub result: HookResult,
    pub milliseconds: u64,
    /// The last lines that it printed.
    pub output: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum HookResult {
    Succeeded,
    Failed { status: i32 },
    Crashed { signal: i32 },
    TimedOut,
    NotStarted { cause: String },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Keys {
    /// There was no dm-crypt mapping.
    None,
    Wiped,
    Left,
}

impl Report {
    pub fn new(action: Action) -> Self {
        Self {
            action,
            phases: Vec::new(),
            released: Vec::new(),
            left: Vec::new(),
            hooks: Vec::new(),
            keys: Keys::None,
            problems: Vec::new(),
        }
    }
}
