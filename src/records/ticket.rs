//! What the stage must know to leave its report, noted while the system still runs.

use super::envelope::Key;
use super::history::{Awaited, Entry, History, State};
use super::{PATIENCE, Place, file, now, within};
use crate::options::Options;
use crate::storage::probe::text_attribute;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::fs::{self, File};
use std::path::Path;

/// Under `/run`, which outlives the pivot.
pub const FOLDER: &str = "/run/pivotdown/report";
const NAME: &str = "ticket.json";

/// How far a boot has come on its way down. It tells the next boot why a report is missing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Progress {
    Running,
    /// `restore` found that no pivot is wanted.
    Unwanted,
    Restored,
    RestoreFailed(String),
}

#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub boot: String,
    pub key: Key,
    pub place: Result<Place, String>,
}

impl Ticket {
    pub fn read() -> Option<Self> {
        let ticket: Self =
            serde_json::from_slice(&fs::read(Path::new(FOLDER).join(NAME)).ok()?).ok()?;
        // A `/run` on disk outlives its boot.
        (ticket.boot == this_boot().ok()?).then_some(ticket)
    }
}

/// The kernel's random name for this boot.
pub fn this_boot() -> Result<String> {
    text_attribute("/proc/sys/kernel/random/boot_id").context("/proc does not give the boot's id")
}

/// Notes where the report is to go. Forks, so the caller must have no other thread.
pub fn note(shutdown_root: &Path, progress: Progress) {
    let (options, _) = Options::load_with_warnings(shutdown_root);
    if let Err(error) = within(PATIENCE, &|| {}, || write(&options, progress)) {
        log::warn!("the next boot may have no report of this shutdown: {error}");
    }
}

fn write(options: &Options, progress: Progress) -> Result<()> {
    let folder = Path::new(FOLDER);
    file::make_private_folder(folder)?;
    // At boot, `arm` and `collect` run side by side.
    let lock = File::open(folder)?;
    lock.lock()?;
    let earlier = Ticket::read();
    let is_first = earlier.is_none();
    let ticket = Ticket {
        boot: this_boot()?,
        key: earlier.map_or_else(Key::random, |earlier| Ok(earlier.key))?,
        place: Place::choose(&options.report).map_err(|error| format!("{error:#}")),
    };
    file::replace(folder, NAME, &serde_json::to_vec(&ticket)?)?;
    announce(&History::under(Path::new("/")), &ticket, progress)?;
    if let (true, Ok(Place::Folder(volume))) = (is_first, &ticket.place) {
        volume.load_drivers();
    }
    Ok(())
}

/// Opens this boot's entry in the history, or brings it up to date.
pub fn announce(history: &History, ticket: &Ticket, progress: Progress) -> Result<()> {
    let newest = history.numbers()?.first().copied();
    let own = newest.and_then(|number| {
        history.read(number).ok().filter(|entry| entry.boot == ticket.boot).zip(Some(number))
    });
    let progress = match (own.as_ref().map(|own| &own.0.state), progress) {
        // The guard knows less about a failure than the restore did.
        (
            Some(State::Awaited(Awaited { progress: first @ Progress::RestoreFailed(_), .. })),
            Progress::RestoreFailed(_),
        ) => first.clone(),
        (_, progress) => progress,
    };
    let address = ticket.place.as_ref().map(Place::address).map_err(String::clone);
    let state = State::Awaited(Awaited { key: ticket.key.clone(), address, progress });
    match own {
        Some((entry, _)) if entry.state == state => Ok(()),
        Some((entry, number)) => {
            history.write(number, &Entry::new(&entry.boot, entry.booted, state))
        }
        None => history.add(&Entry::new(&ticket.boot, now() - seconds_since_boot(), state)),
    }
}

fn seconds_since_boot() -> i64 {
    let uptime = text_attribute("/proc/uptime").unwrap_or_default();
    uptime.split('.').next().and_then(|seconds| seconds.parse().ok()).unwrap_or(0)
}
