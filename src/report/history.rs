//! One numbered file for each of the last boots, saying how it ended.

use super::encrypted::{FORMAT, Key, check_format};
use super::store::StoreLocation;
use super::stored::StoredReport;
use super::timeline::Timeline;
use crate::fs::{Lock, atomic, create_private_directory, lock, read_regular};
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const DIRECTORY: &str = "var/lib/pivotdown/shutdowns";

/// How many shutdowns are kept.
pub const MAX_SHUTDOWNS: usize = 20;

const MAX_ENTRY_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boot {
    format: u32,
    pub boot: String,
    /// Seconds since 1970.
    pub booted: i64,
    pub state: State,
    #[serde(default, skip_serializing_if = "Timeline::is_empty")]
    pub timeline: Timeline,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// The boot still runs, or its report has not been collected.
    Awaited(Awaited),
    Reported(Box<StoredReport>),
    Missing {
        reason: Reason,
        cause: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Awaited {
    pub key: Key,
    #[serde(rename = "address")]
    pub location: Result<StoreLocation, String>,
    pub progress: Progress,
}

/// How far a boot has come with its shutdown. It tells the next boot why a report is missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Progress {
    Running,
    /// `restore` found that no pivot is wanted.
    Unwanted,
    Restored,
    RestoreFailed(String),
}

/// Why a shutdown has no report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    #[serde(rename = "no-place")]
    NoStore,
    NoPivot,
    RestoreFailed,
    NotReached,
    Unreadable,
    Rejected,
    NotCollected,
    NotRecorded,
}

impl Boot {
    pub fn new(boot: &str, booted: i64, state: State) -> Self {
        Self { format: FORMAT, boot: boot.to_owned(), booted, state, timeline: Timeline::default() }
    }
}

pub struct History {
    directory: PathBuf,
}

impl History {
    /// Of the system whose root is `root`.
    pub fn under(root: &Path) -> Self {
        Self { directory: root.join(DIRECTORY) }
    }

    /// Whether it is that of the running system.
    pub(super) fn is_own(&self) -> bool {
        self.directory == Path::new("/").join(DIRECTORY)
    }

    /// The entries' numbers, newest first. They count up, so a wrong clock cannot reorder them.
    pub(super) fn numbers(&self) -> Result<Vec<u64>> {
        let names = match fs::read_dir(&self.directory) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            names => names.with_context(|| format!("cannot read {}", show(&self.directory)))?,
        };
        let number = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let number = name.strip_suffix(".json")?.parse::<u32>().ok()?.into();
            (name == file_name(number)).then_some(number)
        };
        let mut numbers: Vec<u64> = names.map_while(Result::ok).filter_map(number).collect();
        numbers.sort_unstable_by(|left, right| right.cmp(left));
        Ok(numbers)
    }

    /// The boots before `this_boot`, newest first. A damaged entry keeps its position.
    pub fn before(&self, this_boot: &str) -> Result<Vec<Result<Boot>>> {
        let entries = self.numbers()?.into_iter().map(|number| self.read(number));
        let is_past =
            |entry: &Result<Boot>| !entry.as_ref().is_ok_and(|entry| entry.boot == this_boot);
        Ok(entries.filter(is_past).take(MAX_SHUTDOWNS).collect())
    }

    pub(super) fn read(&self, number: u64) -> Result<Boot> {
        let path = self.directory.join(file_name(number));
        let read = || -> Result<Boot> {
            let bytes = read_regular(&path, MAX_ENTRY_BYTES)?.context("it is gone")?;
            check_format(&bytes)?;
            serde_json::from_slice(&bytes).context("it is damaged")
        };
        read().with_context(|| format!("cannot read {}", show(&path)))
    }

    pub(super) fn write(&self, number: u64, entry: &Boot) -> Result<()> {
        create_private_directory(&self.directory)?;
        atomic::write(
            &self.directory.join(file_name(number)),
            &serde_json::to_vec_pretty(entry)?,
            0o600,
        )
        .with_context(|| format!("cannot write in {}", show(&self.directory)))
    }

    /// Adds the running boot's entry, and drops the oldest.
    pub(super) fn add(&self, entry: &Boot) -> Result<()> {
        let numbers = self.numbers()?;
        self.write(numbers.first().map_or(1, |newest| newest + 1), entry)?;
        for &number in numbers.iter().skip(MAX_SHUTDOWNS) {
            fs::remove_file(self.directory.join(file_name(number)))
                .tolerate("remove an old report");
        }
        Ok(())
    }

    /// Keeps other collectors out until the lock is dropped.
    pub(super) fn lock(&self) -> Result<Lock> {
        create_private_directory(&self.directory)?;
        let lock = File::open(&self.directory).and_then(lock);
        lock.with_context(|| format!("cannot open {}", show(&self.directory)))
    }
}

fn file_name(number: u64) -> String {
    format!("{number}.json")
}
