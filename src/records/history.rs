//! One numbered file for each of the last boots, saying how it ended.

use super::envelope::{FORMAT, Key, check_format};
use super::place::Address;
use super::{Progress, Record, file};
use crate::text::show;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const FOLDER: &str = "var/lib/pivotdown/shutdowns";

/// How many shutdowns are kept.
pub const KEPT: usize = 20;

const LARGEST_ENTRY: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    format: u32,
    pub boot: String,
    /// Seconds since 1970.
    pub booted: i64,
    pub state: State,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// The boot still runs, or its report has not been collected.
    Awaited(Awaited),
    Reported(Record),
    Missing {
        reason: Reason,
        cause: String,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Awaited {
    pub key: Key,
    pub address: Result<Address, String>,
    pub progress: Progress,
}

/// Why a shutdown has no report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    NoPlace,
    NoPivot,
    RestoreFailed,
    NotReached,
    Unreadable,
    Rejected,
    NotCollected,
    NotRecorded,
}

impl Entry {
    pub fn new(boot: &str, booted: i64, state: State) -> Self {
        Self { format: FORMAT, boot: boot.to_owned(), booted, state }
    }
}

pub struct History {
    folder: PathBuf,
}

impl History {
    /// Of the system whose root is `root`.
    pub fn under(root: &Path) -> Self {
        Self { folder: root.join(FOLDER) }
    }

    /// The entries' numbers, newest first. They count up, so a wrong clock cannot reorder them.
    pub(super) fn numbers(&self) -> Result<Vec<u64>> {
        let names = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            names => names.with_context(|| format!("cannot read {}", show(&self.folder)))?,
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

    /// The boots before `this_boot`, newest first. A damaged entry keeps its place.
    pub fn before(&self, this_boot: &str) -> Result<Vec<Result<Entry>>> {
        let entries = self.numbers()?.into_iter().map(|number| self.read(number));
        let is_past =
            |entry: &Result<Entry>| !entry.as_ref().is_ok_and(|entry| entry.boot == this_boot);
        Ok(entries.filter(is_past).take(KEPT).collect())
    }

    pub(super) fn read(&self, number: u64) -> Result<Entry> {
        let path = self.folder.join(file_name(number));
        let read = || -> Result<Entry> {
            let bytes = file::read_regular(&path, LARGEST_ENTRY)?.context("it is gone")?;
            check_format(&bytes)?;
            serde_json::from_slice(&bytes).context("it is damaged")
        };
        read().with_context(|| format!("cannot read {}", show(&path)))
    }

    pub(super) fn write(&self, number: u64, entry: &Entry) -> Result<()> {
        file::make_private_folder(&self.folder)?;
        file::replace(&self.folder, &file_name(number), &serde_json::to_vec_pretty(entry)?)
            .with_context(|| format!("cannot write in {}", show(&self.folder)))
    }

    /// Adds the running boot's entry, and drops the oldest.
    pub(super) fn add(&self, entry: &Entry) -> Result<()> {
        let numbers = self.numbers()?;
        self.write(numbers.first().map_or(1, |newest| newest + 1), entry)?;
        for &number in numbers.iter().skip(KEPT) {
            let _ = fs::remove_file(self.folder.join(file_name(number)));
        }
        Ok(())
    }

    /// Keeps other collectors out until the file is dropped.
    pub(super) fn lock(&self) -> Result<File> {
        file::make_private_folder(&self.folder)?;
        let lock = File::open(&self.folder).and_then(|lock| lock.lock().map(|()| lock));
        lock.with_context(|| format!("cannot open {}", show(&self.folder)))
    }
}

fn file_name(number: u64) -> String {
    format!("{number}.json")
}
