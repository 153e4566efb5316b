//! Builds the shutdown root in /run/initramfs: `restore`, `arm` and `guard`.

mod destination;
mod extract;
mod hooks;
pub mod key_files;
mod live_update;
mod memory_limit;
mod merge;
mod request;
mod selinux;
pub mod stage_file;
mod template;
mod tmpfs;
mod wanted;

pub use destination::clear;
pub use request::{Request, Source};
pub use tmpfs::allow_execution;
pub use wanted::{Decision, is_in_container};

use crate::options::Options;
use crate::report::{self, Progress};
use crate::storage::probe::former_points;
use crate::sys::clock::since_boot;
use crate::tolerate::Tolerate;
use anyhow::Result;
use destination::Destination;
use nix::errno::Errno;
use std::fs;
use std::io;

pub enum Outcome {
    Built { source: Source, reason: String },
    NotBuilt(Decision),
}

/// Builds the root that `request` and the options ask for, if a pivot is wanted.
pub fn restore(request: &Request) -> Result<Outcome> {
    let started = since_boot();
    let outcome = build_if_wanted(request, build_or_recover);
    let progress = match &outcome {
        Ok(Outcome::NotBuilt(Decision::InContainer)) => return outcome,
        Ok(Outcome::NotBuilt(_)) => Progress::Unwanted,
        Ok(Outcome::Built { .. }) => Progress::Restored,
        Err(error) => Progress::RestoreFailed(format!("{error:#}")),
    };
    if request.destination.is_none() {
        former_points::record();
        let will_report = request.has_engine || stage_file::is_there(request.root());
        report::record_restore(request.root(), progress, started, will_report);
    }
    outcome
}

/// Builds the minimal root if a pivot is wanted.
pub fn arm() -> Result<Outcome> {
    let request = Request::default();
    if !wanted::is_in_container() {
        record_progress(&request, Progress::Running);
        former_points::record();
    }
    build_if_wanted(&request, |request, options| {
        Destination::open(request)?.build(&Source::Minimal, options).map(|()| Source::Minimal)
    })
}

fn build_if_wanted(
    request: &Request,
    build: impl FnOnce(&Request, &Options) -> Result<Source>,
) -> Result<Outcome> {
    let options = Options::load(request.root());
    match request.decide(&options) {
        Decision::Wanted(reason) => {
            Ok(Outcome::Built { source: build(request, &options)?, reason })
        }
        decision @ Decision::Forbidden(_) => {
            clear(request.root()).map(|()| Outcome::NotBuilt(decision))
        }
        decision => Ok(Outcome::NotBuilt(decision)),
    }
}

fn build_or_recover(request: &Request, options: &Options) -> Result<Source> {
    let existed = request.root().exists();
    let mut destination = Destination::open(request)?;
    let built = request.source(options).and_then(|source| {
        destination.build(&source, options)?;
        Ok(source)
    });
    if built.is_err() {
        drop(destination);
        if let Err(error) = recover(request, options) {
            log::warn!("{error:#}");
        }
        if !existed {
            fs::remove_dir(request.root()).tolerate("remove the empty destination");
        }
    }
    built
}

/// Cleans up after a restore that did not finish. Returns whether the minimal root takes its place.
pub fn guard(request: &Request) -> Result<bool> {
    let has_minimal = recover(request, &Options::load(request.root()));
    record_progress(request, Progress::RestoreFailed("it was killed".into()));
    has_minimal
}

/// Tells `pivotdown last` how far this shutdown has got.
fn record_progress(request: &Request, progress: Progress) {
    if request.destination.is_none() {
        report::record_progress(request.root(), progress);
    }
}

/// Our stage is there only while its tree is whole, so an armed root that is left may serve.
fn recover(request: &Request, options: &Options) -> Result<bool> {
    let (root, falls_back) = (request.root(), request.falls_back(options));
    if !falls_back {
        stage_file::remove(root)?;
    }
    // A restore that hangs in the kernel cannot be killed, and must not be waited for.
    if destination::is_in_use(request) {
        log::warn!("a restore is still running, so its files stay");
        return Ok(stage_file::is_ours(root));
    }
    if !falls_back {
        return clear(root).map(|()| false);
    }
    match Destination::open(request).and_then(|mut it| it.build(&Source::Minimal, options)) {
        Err(error) if stage_file::is_ours(root) => log::warn!("the armed root stays: {error:#}"),
        built => built?,
    }
    log::info!("the minimal root takes the image's place");
    Ok(true)
}

/// The failed system call behind `error`, if there is one.
fn errno_of(error: &anyhow::Error) -> Option<Errno> {
    let from_io = || error.downcast_ref::<io::Error>()?.raw_os_error().map(Errno::from_raw);
    error.downcast_ref().copied().or_else(from_io)
}
