//! What the stage must know to leave its report, saved under /run while the system still runs.

use super::encrypted::Key;
use super::history::{Awaited, Boot, History, Progress, State};
use super::request::recorded_request;
use super::store::Store;
use super::timeline::{Span, StopResult, Timeline};
use super::{STORE_TIMEOUT, journal, now};
use crate::fs::paths::{REPORT_DIRECTORY, REPORT_SETTINGS};
use crate::fs::run_file::RunFile;
use crate::fs::sysfs::{boot_id, text_attribute};
use crate::fs::{create_private_directory, lock};
use crate::options::Options;
use crate::sys::clock::since_boot;
use crate::sys::isolate;
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::path::Path;
use std::time::Duration;

const TIMELINE_UNIT: &str = "pivotdown-timeline.service";

const FILE: RunFile<BootSettings> = RunFile::new(REPORT_SETTINGS, 0o600);

#[derive(Serialize, Deserialize)]
pub struct BootSettings {
    /// [`RunFile`] writes it.
    #[serde(skip_serializing)]
    pub boot: String,
    /// When the restore began, which is when the shutdown did.
    #[serde(default)]
    pub restore_started: Option<u64>,
    /// Whether it has built a root.
    #[serde(default)]
    pub has_restored: bool,
    /// This system's, newest first. Another system may share the store.
    #[serde(default)]
    pub boots: Vec<String>,
    pub key: Key,
    #[serde(rename = "place")]
    pub store: Result<Store, String>,
}

impl BootSettings {
    pub fn read() -> Option<Self> {
        FILE.read()
    }
}

pub fn has_restored() -> bool {
    BootSettings::read().is_some_and(|settings| settings.has_restored)
}

/// Since the boot. `None` after a forced reboot by another command than ours.
pub fn shutdown_began() -> Option<Duration> {
    let requested = recorded_request().map(|request| request.started);
    requested.or_else(|| BootSettings::read()?.restore_started).map(Duration::from_millis)
}

/// The kernel's random name for this boot.
pub fn this_boot() -> Result<String> {
    boot_id().context("/proc does not give the boot's id")
}

/// Records how far this boot has come, and where its report is to go.
pub fn record_progress(shutdown_root: &Path, progress: Progress) {
    record(shutdown_root, progress, None, true);
}

/// The same, at the end of a restore that began at `started`, by [`since_boot`].
pub fn record_restore(
    shutdown_root: &Path,
    progress: Progress,
    started: Duration,
    will_report: bool,
) {
    let span = Span::between(started.as_millis() as u64, since_boot().as_millis() as u64);
    record(shutdown_root, progress, Some(span), will_report);
}

fn record(shutdown_root: &Path, progress: Progress, restore: Option<Span>, will_report: bool) {
    let (options, _) = Options::load_with_warnings(shutdown_root);
    let write = || write(&options, progress, restore, will_report);
    if let Err(error) = isolate::try_call(STORE_TIMEOUT, &|| {}, write) {
        log::warn!("the next boot may have no report of this shutdown: {error}");
    }
}

/// Copies into this boot's entry what the journal has of the shutdown so far. With `are_killed`,
/// the units that are still stopping are about to be.
pub fn record_services(timeout: Duration, are_killed: bool) -> Result<()> {
    isolate::try_call(timeout, &|| {}, || {
        let (boot, history) = (this_boot()?, History::under(Path::new("/")));
        let now = since_boot().as_millis() as u64;
        let Some((request, mut services)) = journal::read(&boot, Some(now)) else { return Ok(()) };
        // Our own unit is the one that is running this, unless the deadline is.
        services.units.retain(|unit| are_killed || unit.name != TIMELINE_UNIT);
        for unit in services.units.iter_mut().filter(|unit| unit.result == StopResult::Unfinished) {
            unit.result = if are_killed { StopResult::Killed } else { StopResult::Unfinished };
        }
        let _lock = lock(File::open(REPORT_DIRECTORY)?)?;
        let (number, mut entry) = own_entry(&history, &boot)?.context("this boot has no entry")?;
        entry.timeline.request = recorded_request();
        entry.timeline.add((request, services));
        history.write(number, &entry)
    })
}

fn write(
    options: &Options,
    progress: Progress,
    restore: Option<Span>,
    will_report: bool,
) -> Result<()> {
    let directory = Path::new(REPORT_DIRECTORY);
    create_private_directory(directory)?;
    // At boot, `arm` and `collect` run side by side.
    let _lock = lock(File::open(directory)?)?;
    let earlier = BootSettings::read();
    let history = History::under(Path::new("/"));
    // A partition that is not mounted is left alone, unless a report is about to go there.
    let is_about_to = will_report && progress != Progress::Running;
    let store = Store::choose(&options.report, is_about_to).and_then(|store| {
        ensure!(will_report || !store.is_unmounted(), "there was no pivot and no engine");
        Ok(store)
    });
    let boots =
        history.numbers().unwrap_or_default().into_iter().filter_map(|it| history.read(it).ok());
    let boots = || Ok([this_boot()?].into_iter().chain(boots.map(|entry| entry.boot)).collect());
    let boots: Result<Vec<String>> = earlier
        .as_ref()
        .filter(|it| !it.boots.is_empty())
        .map_or_else(boots, |it| Ok(it.boots.clone()));
    let settings = BootSettings {
        boot: this_boot()?,
        restore_started: (restore.map(|restore| restore.started)).or_else(|| {
            earlier.as_ref()?.restore_started.filter(|_| progress != Progress::Running)
        }),
        key: earlier.map_or_else(Key::random, |earlier| Ok(earlier.key))?,
        has_restored: progress == Progress::Restored,
        boots: boots?,
        store: store.map_err(|error| format!("{error:#}")),
    };
    FILE.write(&settings)?;
    open_entry(&history, &settings, progress, restore)?;
    if let (true, Ok(Store::Directory(partition))) = (is_about_to, &settings.store) {
        partition.load_drivers();
    }
    Ok(())
}

/// Opens this boot's entry in the history, or brings it up to date.
pub fn open_entry(
    history: &History,
    settings: &BootSettings,
    progress: Progress,
    restore: Option<Span>,
) -> Result<()> {
    let own = own_entry(history, &settings.boot)?;
    let earlier = own.as_ref().map(|(_, entry)| entry);
    let progress = match (earlier.map(|entry| &entry.state), progress) {
        // The guard knows less about a failure than the restore did.
        (
            Some(State::Awaited(Awaited { progress: first @ Progress::RestoreFailed(_), .. })),
            Progress::RestoreFailed(_),
        ) => first.clone(),
        (_, progress) => progress,
    };
    // A unit that starts again was only restarted, so no shutdown is under way.
    let timeline = earlier.filter(|_| progress != Progress::Running).map(|it| it.timeline.clone());
    let mut timeline: Timeline = timeline.unwrap_or_default();
    if restore.is_some() {
        (timeline.restore, timeline.request) = (restore, recorded_request().or(timeline.request));
    }
    let location = settings.store.as_ref().map(Store::location).map_err(String::clone);
    let state = State::Awaited(Awaited { key: settings.key.clone(), location, progress });
    let booted = earlier.map_or_else(|| now() - seconds_since_boot(), |entry| entry.booted);
    let mut entry = Boot::new(&settings.boot, booted, state);
    entry.timeline = timeline;
    match own {
        Some((_, earlier)) if earlier == entry => Ok(()),
        Some((number, _)) => history.write(number, &entry),
        None => history.add(&entry),
    }
}

fn own_entry(history: &History, boot: &str) -> Result<Option<(u64, Boot)>> {
    let newest = history.numbers()?.first().copied();
    let entry = newest.and_then(|number| history.read(number).ok());
    Ok(newest.zip(entry.filter(|entry| entry.boot == boot)))
}

pub(super) fn seconds_since_boot() -> i64 {
    let uptime = text_attribute("/proc/uptime").unwrap_or_default();
    uptime.split('.').next().and_then(|seconds| seconds.parse().ok()).unwrap_or(0)
}
