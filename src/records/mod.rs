//! Carries the report of a shutdown over to the next boot, and keeps the last few.
//!
//! Each boot opens an entry in the history, with a key. The stage seals its report with that key and
//! leaves it at the place. The next boot closes the entry with the report, or with why there is none.

mod collect;
mod efi;
mod envelope;
mod file;
mod history;
mod place;
mod record;
mod ticket;
mod volume;

pub use collect::collect;
pub use history::{Entry, History, KEPT, Reason, State};
pub use place::Place;
pub use record::{Record, Verdict};
pub use ticket::{Progress, note, this_boot};

use crate::options::{Options, ReportPlace};
use crate::report::{Data, Report};
use crate::sys::isolate;
use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::cell::RefCell;
use std::time::Duration;
use ticket::Ticket;

/// The longest wait for a place. A disk that has to spin up needs most of it.
const PATIENCE: Duration = Duration::from_secs(10);

/// Leaves `report` for the next boot, after the teardown. Calls `pulse` at least once a second.
pub fn keep(report: &Report, options: &Options, pulse: &mut dyn FnMut()) {
    let Some(Ticket { boot, key, place: Ok(place) }) = Ticket::read() else { return };
    if options.report == ReportPlace::Off {
        return;
    }
    let limit = options.operation_timeout.map_or(PATIENCE, |limit| limit.min(PATIENCE));
    let pulse = RefCell::new(pulse);
    let kept = within(limit, &|| pulse.borrow_mut()(), || {
        let sealed = |most_bytes| envelope::seal_to_fit(report, &boot, &key, most_bytes);
        match &place {
            Place::Efi => efi::write(&sealed(efi::MOST_BYTES)?),
            Place::Folder(volume) => {
                let mut sick = report.left.iter().filter(|left| left.data == Data::AtRisk);
                ensure!(!sick.any(|left| volume.is_on(&left.resource.name)), "its disk is stuck");
                let bytes = sealed(file::MOST_BYTES)?;
                volume.visit(|folder| file::write(folder, &bytes))
            }
        }
    });
    if let Err(error) = kept {
        log::warn!("cannot keep the report in {place}: {error}");
    }
}

/// Where the report would go now, or why nowhere.
pub fn find_place(options: &Options) -> Result<Place> {
    within(PATIENCE, &|| {}, || Place::choose(&options.report))
}

/// Runs `work`, which may hang on a disk or a server, in a process that is given up after `limit`.
fn within<T: Serialize + DeserializeOwned>(
    limit: Duration,
    pulse: &dyn Fn(),
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let answer = isolate::call(limit, pulse, || work().map_err(|error| format!("{error:#}")));
    answer
        .unwrap_or_else(|| Err(format!("no answer in {} s", limit.as_secs_f32())))
        .map_err(|cause| anyhow!(cause))
}

/// Seconds since 1970.
fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

#[cfg(test)]
mod tests;
