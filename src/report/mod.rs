//! The report of a shutdown: its data, its way to the next boot, and the history of the last few.
//!
//! Each boot opens an entry in the history, with a random key. The stage encrypts its report with
//! that key and leaves it in a *store*: a plain partition or an EFI variable. The next boot closes
//! the entry with the report, or with the reason why there is none.

mod boot_settings;
mod collect;
mod data;
mod encrypted;
mod history;
mod journal;
pub mod last;
mod pstore;
mod request;
mod store;
mod stored;
pub mod timeline;

pub use boot_settings::{
    has_restored, record_progress, record_restore, record_services, shutdown_began, this_boot,
};
pub use collect::collect;
pub use data::{DataState, HookResult, HookRun, KernelWait, Keys, Leftover, Report, Timing, Wipe};
pub use history::{History, MAX_SHUTDOWNS, Progress, Reason, State};
pub use pstore::STUCK_IN_A_DRIVER;
pub use request::{record_request, recorded_request, withdraw_request};
pub use store::Store;
pub use stored::{StoredReport, Verdict};

use crate::gate::{Gate, Wait};
use crate::options::{Options, ReportStore};
use crate::sys::isolate;
use anyhow::{Result, ensure};
use boot_settings::BootSettings;
use std::sync::Once;
use std::time::{Duration, Instant};

/// The longest wait for a store to answer. A disk that has to spin up needs most of it.
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

/// Leaves `report` for the next boot, after the teardown. Calls `heartbeat` at least once a second.
pub fn save(report: &Report, options: &Options, time: Duration, heartbeat: &dyn Fn()) {
    let Some(BootSettings { boot, boots, key, store: Ok(store), .. }) = BootSettings::read() else {
        return;
    };
    if options.report == ReportStore::Off {
        return;
    }
    let timeout = options.operation_timeout.map_or(STORE_TIMEOUT, |it| it.min(STORE_TIMEOUT));
    let started = Instant::now();
    let answers = isolate::try_call(timeout.min(time), heartbeat, || {
        let mut at_risk = report.left.iter().filter(|left| left.data == DataState::AtRisk);
        ensure!(!at_risk.any(|left| store.is_on(&left.resource.name)), "its disk is stuck");
        store.probe()
    });
    // Once it is mounted for writing, giving up would leave dirty what was clean.
    let patience =
        Gate::new(options, Duration::ZERO).longest(Wait::LiveDisk).unwrap_or(Duration::MAX);
    let notice = Once::new();
    let waiting = || {
        if started.elapsed() > timeout {
            notice.call_once(|| log::info!("waiting for the report to reach {store}"));
        }
        heartbeat();
    };
    let saved = answers.and_then(|()| {
        isolate::try_call(patience.min(time.saturating_sub(started.elapsed())), &waiting, || {
            let boots = if boots.is_empty() { std::slice::from_ref(&boot) } else { &boots };
            store.write(boots, &encrypted::encrypt_to_fit(report, &boot, &key, store.max_bytes())?)
        })
    });
    if let Err(error) = saved {
        log::warn!("cannot keep the report in {store}: {error}");
    }
}

/// When the shutdown that is under way was requested, going by systemd's journal.
pub fn requested_at(timeout: Duration) -> Option<Duration> {
    let read = || Some(journal::read(&this_boot().ok()?, None)?.0.started);
    isolate::call(timeout, &|| {}, read).ok()?.map(Duration::from_millis)
}

/// Where the report would go now, or why nowhere.
pub fn find_store(options: &Options) -> Result<Store> {
    isolate::try_call(STORE_TIMEOUT, &|| {}, || {
        Store::choose(&options.report, nix::unistd::geteuid().is_root())
    })
}

/// Seconds since 1970.
fn now() -> i64 {
    jiff::Timestamp::now().as_second()
}

#[cfg(test)]
mod tests;
