//! Closes the entries of earlier boots, with their report or with why there is none.

use super::boot_settings::seconds_since_boot;
use super::encrypted::EncryptedReport;
use super::history::{Awaited, Boot, History, Progress, Reason, State};
use super::store::StoreLocation;
use super::{STORE_TIMEOUT, journal, now, pstore};
use crate::fs::Tree;
use crate::sys::isolate;
use crate::tolerate::Tolerate;
use anyhow::Result;
use serde::{Deserialize, Serialize};

/// What a store holds.
#[derive(Serialize, Deserialize)]
pub enum Found {
    Nothing,
    EncryptedReport(EncryptedReport),
    /// Something that is no report, and why not.
    Invalid(String),
}

/// Moves the waiting report into `history`. Returns the previous boot's entry, unless it was closed
/// already.
pub fn collect(history: &History, this_boot: &str) -> Result<Option<Boot>> {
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
        entry.state = match &awaited.location {
            Ok(location) if is_previous => outcome_of(
                &entry.boot,
                &awaited,
                isolate::try_call(STORE_TIMEOUT, &|| {}, || {
                    location.read(&entry.boot).map(Found::from)
                }),
            ),
            Ok(_) => missing(Reason::NotCollected, "the boot after it did not collect one"),
            Err(_) => explain_absence(&awaited),
        };
        if history.is_own() {
            read_traces(&mut entry, is_previous);
        }
        add_timeline(&mut entry, &awaited.progress);
        history.write(number, &entry)?;
        let was_there = matches!(
            entry.state,
            State::Reported(_) | State::Missing { reason: Reason::Rejected, .. }
        );
        if let (true, Ok(location)) = (was_there, &awaited.location) {
            if let Err(error) =
                isolate::try_call(STORE_TIMEOUT, &|| {}, || location.remove(&entry.boot))
            {
                log::warn!("cannot remove the report from {location}: {error}");
            }
        }
        previous = previous.or(is_previous.then_some(entry));
    }
    Ok(previous)
}

/// Adds what a persistent journal and pstore have. A volatile journal was read at the shutdown.
fn read_traces(entry: &mut Boot, is_previous: bool) {
    if entry.timeline.services.is_none() {
        let read = isolate::call(STORE_TIMEOUT, &|| {}, || journal::read(&entry.boot, None));
        read.tolerate("read the journal")
            .flatten()
            .into_iter()
            .for_each(|it| entry.timeline.add(it));
    }
    if is_previous {
        entry.timeline.pstore =
            pstore::read(&Tree::host(), entry.booted, now() - seconds_since_boot());
    }
}

/// Lets the verdict, or the reason why there is no report, say what the timeline knows.
fn add_timeline(entry: &mut Boot, progress: &Progress) {
    let timeline = &mut entry.timeline;
    match &mut entry.state {
        State::Reported(stored) => {
            stored.report.problems.splice(..0, timeline.problems());
            timeline.request = stored.report.request.take().or(timeline.request.take());
        }
        State::Missing { reason: Reason::NotReached, cause } => {
            if *progress == Progress::Running && timeline.started().is_some() {
                *cause = "a shutdown began, and was cut off before the restore had ended".into();
            }
            timeline.pstore.iter().for_each(|line| *cause += &format!("; pstore has: {line}"));
        }
        State::Missing { .. } | State::Awaited(_) => {}
    }
}

impl From<Result<Option<Vec<u8>>>> for Found {
    fn from(content: Result<Option<Vec<u8>>>) -> Self {
        match content
            .and_then(|bytes| bytes.map(|bytes| EncryptedReport::parse(&bytes)).transpose())
        {
            Ok(None) => Self::Nothing,
            Ok(Some(encrypted)) => Self::EncryptedReport(encrypted),
            Err(error) => Self::Invalid(format!("{error:#}")),
        }
    }
}

pub fn outcome_of(boot: &str, awaited: &Awaited, found: Result<Found>) -> State {
    let store = awaited.location.as_ref().map(StoreLocation::to_string).unwrap_or_default();
    let reject =
        |cause| missing(Reason::Rejected, format!("the one in {store} was refused: {cause}"));
    match found {
        Ok(Found::EncryptedReport(encrypted)) if encrypted.boot == boot => {
            match encrypted.decrypt(&awaited.key) {
                Ok(mut stored) => {
                    // The shutdown went on without the image, so its report does not mention the
                    // failed restore.
                    if let Progress::RestoreFailed(cause) = &awaited.progress {
                        stored.report.problems.insert(0, format!("restore failed: {cause}"));
                    }
                    State::Reported(stored.into())
                }
                Err(error) => reject(error.to_string()),
            }
        }
        // An older one that could not be removed, or that of another system on this machine.
        Ok(Found::EncryptedReport(_) | Found::Nothing) => explain_absence(awaited),
        Ok(Found::Invalid(cause)) => reject(cause),
        Err(error) => missing(Reason::Unreadable, format!("cannot look in {store}: {error}")),
    }
}

fn explain_absence(awaited: &Awaited) -> State {
    match (&awaited.progress, &awaited.location) {
        (Progress::RestoreFailed(cause), _) => missing(
            Reason::RestoreFailed,
            format!("there was no pivot, as restore failed: {cause}"),
        ),
        (Progress::Unwanted, _) => {
            missing(Reason::NoPivot, "there was no pivot, as none was wanted")
        }
        (_, Err(cause)) => {
            missing(Reason::NoStore, format!("there was nowhere to store one: {cause}"))
        }
        (Progress::Running, Ok(_)) => missing(
            Reason::NotReached,
            "no shutdown is known to have begun: a crash, a power cut, a forced reboot, \
             or pivotdown was not active",
        ),
        (Progress::Restored, Ok(location)) => missing(
            Reason::NotReached,
            format!(
                "the shutdown root was ready, but the shutdown never got as far as the report, \
                 or could not write in {location}"
            ),
        ),
    }
}

fn missing(reason: Reason, cause: impl Into<String>) -> State {
    State::Missing { reason, cause: cause.into() }
}
