//! Closes the entries of earlier boots, with their report or with why there is none.

use super::envelope::Envelope;
use super::history::{Awaited, Entry, History, Reason, State};
use super::place::Address;
use super::{PATIENCE, Progress, efi, file, volume, within};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::path::Path;

/// What lies at a place.
#[derive(Serialize, Deserialize)]
pub enum Found {
    Nothing,
    Envelope(Envelope),
    /// Something that is no report, and why not.
    Junk(String),
}

/// Moves the waiting report into `history`. Returns the previous boot's entry, unless it was closed
/// already.
pub fn collect(history: &History, this_boot: &str) -> Result<Option<Entry>> {
    let _lock = history.lock()?;
    let mut previous = None;
    let mut is_previous = true;
    for number in history.numbers()? {
        let entry = history.read(number).ok();
        if entry.as_ref().is_some_and(|entry| entry.boot == this_boot) {
            continue;
        }
        let is_previous = std::mem::take(&mut is_previous);
        let Some(mut entry) = entry else { continue };
        let State::Awaited(awaited) = entry.state else { continue };
        entry.state = match &awaited.address {
            Ok(address) if is_previous => {
                judge(&entry.boot, &awaited, within(PATIENCE, &|| {}, || fetch(address)))
            }
            Ok(_) => missing(Reason::NotCollected, "the boot after it did not collect one"),
            Err(_) => explain_absence(&awaited),
        };
        history.write(number, &entry)?;
        let was_there = matches!(
            entry.state,
            State::Reported(_) | State::Missing { reason: Reason::Rejected, .. }
        );
        if let (true, Ok(address)) = (was_there, &awaited.address)
            && let Err(error) = within(PATIENCE, &|| {}, || remove(address))
        {
            log::warn!("cannot remove the report from {address}: {error}");
        }
        previous = previous.or(is_previous.then_some(entry));
    }
    Ok(previous)
}

fn fetch(address: &Address) -> Result<Found> {
    let content = match address {
        Address::Efi => efi::read()?,
        Address::Folder(path) => volume::reach(Path::new(path), |folder| Ok(file::read(folder)))?,
    };
    Ok(Found::from(content))
}

impl From<Result<Option<Vec<u8>>>> for Found {
    fn from(content: Result<Option<Vec<u8>>>) -> Self {
        match content.and_then(|bytes| bytes.map(|bytes| Envelope::parse(&bytes)).transpose()) {
            Ok(None) => Self::Nothing,
            Ok(Some(envelope)) => Self::Envelope(envelope),
            Err(error) => Self::Junk(format!("{error:#}")),
        }
    }
}

fn remove(address: &Address) -> Result<()> {
    match address {
        Address::Efi => efi::remove(),
        Address::Folder(path) => volume::reach(Path::new(path), file::remove),
    }
}

pub fn judge(boot: &str, awaited: &Awaited, found: Result<Found>) -> State {
    let place = awaited.address.as_ref().map(Address::to_string).unwrap_or_default();
    let reject =
        |cause| missing(Reason::Rejected, format!("the one in {place} was refused: {cause}"));
    match found {
        Ok(Found::Envelope(envelope)) if envelope.boot == boot => match envelope.open(&awaited.key)
        {
            Ok(mut record) => {
                // The engine or the minimal root went on without the image, and knew nothing of it.
                if let Progress::RestoreFailed(cause) = &awaited.progress {
                    record.report.problems.insert(0, format!("restore failed: {cause}"));
                }
                State::Reported(record)
            }
            Err(error) => reject(error.to_string()),
        },
        // An older one that could not be removed, or that of another system on this machine.
        Ok(Found::Envelope(_) | Found::Nothing) => explain_absence(awaited),
        Ok(Found::Junk(cause)) => reject(cause),
        Err(error) => missing(Reason::Unreadable, format!("cannot look in {place}: {error}")),
    }
}

fn explain_absence(awaited: &Awaited) -> State {
    match (&awaited.progress, &awaited.address) {
        (Progress::RestoreFailed(cause), _) => missing(
            Reason::RestoreFailed,
            format!("there was no pivot, as restore failed: {cause}"),
        ),
        (Progress::Unwanted, _) => {
            missing(Reason::NoPivot, "there was no pivot, as none was wanted")
        }
        (_, Err(cause)) => {
            missing(Reason::NoPlace, format!("there was no place to keep one: {cause}"))
        }
        (Progress::Running, Ok(_)) => missing(
            Reason::NotReached,
            "the shutdown never got as far as restore: a crash, a power cut, a forced reboot, \
             or pivotdown was not in force",
        ),
        (Progress::Restored, Ok(address)) => missing(
            Reason::NotReached,
            format!(
                "the shutdown root was ready, but the shutdown never got as far as the report, \
                 or could not write in {address}"
            ),
        ),
    }
}

fn missing(reason: Reason, cause: impl Into<String>) -> State {
    State::Missing { reason, cause: cause.into() }
}
