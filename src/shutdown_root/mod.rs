//! Builds the shutdown root in /run/initramfs: `restore`, `arm` and `guard`.

mod destination;
mod extract;
mod hooks;
pub mod key_files;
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

use crate::options::{OnFailure, Options};
use crate::report::{self, Progress};
use crate::sys::clock::since_boot;
use crate::tolerate::Tolerate;
use anyhow::Result;
use destination::Destination;
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use std::fs::{self, File};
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
        report::record_restore(request.root(), progress, started);
    }
    outcome
}

/// Builds the minimal root if a pivot is wanted.
pub fn arm() -> Result<Outcome> {
    let request = Request::default();
    if !wanted::is_in_container() {
        record_progress(&request, Progress::Running);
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
    // First of all, so that nothing pivots into our tree however this process ends.
    stage_file::remove(request.root())?;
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

/// Cleans up after a restore that did not finish, and returns what will happen instead.
pub fn guard(request: &Request) -> Result<OnFailure> {
    stage_file::remove(request.root())?;
    let instead = recover(request, &Options::load(request.root()));
    let progress = match instead {
        Ok(OnFailure::Minimal) => Progress::Restored,
        _ => Progress::RestoreFailed("it was killed".into()),
    };
    record_progress(request, progress);
    instead
}

/// Tells `pivotdown last` how far this shutdown has got.
fn record_progress(request: &Request, progress: Progress) {
    if request.destination.is_none() {
        report::record_progress(request.root(), progress);
    }
}

fn recover(request: &Request, options: &Options) -> Result<OnFailure> {
    // A restore that hangs in the kernel cannot be killed, and must not be waited for.
    let is_locked = |root| Flock::lock(root, FlockArg::LockExclusiveNonblock).is_err();
    if File::open(request.root()).is_ok_and(is_locked) {
        log::warn!("a restore is still running, so its files stay");
        return Ok(OnFailure::Stay);
    }
    clear(request.root())?;
    if options.on_failure == OnFailure::Minimal {
        Destination::open(request)?.build(&Source::Minimal, options)?;
        log::info!("the minimal root takes the image's place (rd.shutdown.onfailure=minimal)");
    }
    Ok(options.on_failure)
}

/// The failed system call behind `error`, if there is one.
fn errno_of(error: &anyhow::Error) -> Option<Errno> {
    let from_io = || error.downcast_ref::<io::Error>()?.raw_os_error().map(Errno::from_raw);
    error.downcast_ref().copied().or_else(from_io)
}
