//! What a shutdown did, as plain data. Every name in it has been through `text::escape`.

use crate::action::Action;
use crate::storage::Resource;
use serde::{Deserialize, Serialize};
use std::fmt;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub action: Action,
    pub phases: Vec<Timing>,
    pub released: Vec<Resource>,
    pub left: Vec<Leftover>,
    pub hooks: Vec<HookRun>,
    pub keys: Keys,
    /// Other problems, one sentence each: a write error, a forced unmount, a key that was kept.
    pub problems: Vec<String>,
    /// Each wait that was ended by force, with the reason why that was permitted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub given_up: Vec<String>,
    /// What is known to keep a key that is no dm-crypt volume's, one sentence each.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kept_keys: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waits: Vec<KernelWait>,
    /// The kernel's last lines, if the shutdown was unclean.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub kernel_log: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wipe: Option<Wipe>,
    /// If it came through our `shutdown`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<Request>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// Milliseconds since the boot, by CLOCK_MONOTONIC, as is every `started`.
    pub started: u64,
    /// Seconds since 1970.
    pub time: i64,
    pub by: Option<String>,
}

/// Where in the kernel a step or a process was waiting when it was given up.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KernelWait {
    pub name: String,
    /// Innermost function first.
    pub stack: Vec<String>,
}

/// What `rd.shutdown.wipe` has cleared, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wipe {
    /// Of files in RAM.
    pub files: u64,
    /// Free memory, those files' included. `None` where `init_on_free=1` has cleared it already.
    pub free_memory: Option<u64>,
    pub total_memory: u64,
    pub is_complete: bool,
}

impl fmt::Display for Wipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let files = self.files.div_ceil(1 << 20);
        match self.free_memory {
            Some(bytes) => write!(
                f,
                "cleared {} of {} MiB, with {files} MiB of files in RAM",
                bytes >> 20,
                self.total_memory >> 20
            ),
            None => write!(f, "cleared {files} MiB of files in RAM, and init_on_free=1 the rest"),
        }?;
        f.write_str(if self.is_complete { "" } else { "; that is not all" })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub started: Option<u64>,
    pub milliseconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leftover {
    #[serde(flatten)]
    pub resource: Resource,
    pub cause: String,
    pub held_by: Vec<String>,
    pub data: DataState,
}

impl fmt::Display for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.resource, self.cause)?;
        if !self.held_by.is_empty() {
            write!(f, "; held by {}", self.held_by.join(", "))?;
        }
        f.write_str(match self.data {
            DataState::Safe => "; its data is safe",
            DataState::Synced => "; its data is synced",
            DataState::Unknown => "; the state of its data is unknown",
            DataState::AtRisk => "; its data may be lost",
        })
    }
}

/// Whether what was written to a leftover is on its disk. Each is worse than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DataState {
    /// Read-only, frozen, or with nothing to write.
    Safe,
    /// Flushed, but still writable: the next boot may replay a journal.
    Synced,
    /// No write error was seen, but no flush was confirmed: a FUSE daemon, for one, may cache data.
    Unknown,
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
    /// A dm device remains and its table could not be read, so it may hold a key.
    Unknown,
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
            given_up: Vec::new(),
            kept_keys: Vec::new(),
            waits: Vec::new(),
            kernel_log: Vec::new(),
            wipe: None,
            request: None,
        }
    }
}
