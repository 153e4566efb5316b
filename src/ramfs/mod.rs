//! Builds the shutdown root in `/run/initramfs`.

mod build;
pub mod decide;
mod extract;
mod folder;
pub mod hooks;
mod memory;
mod merge;
pub mod programs;
mod room;
mod selinux;
mod template;

pub use build::clear;
pub use room::allow_execution;

use crate::options::{OnFailure, Options};
use crate::records::{self, Progress};
use anyhow::Result;
use build::Site;
use decide::{Request, Source};
use nix::errno::Errno;
use std::fs::{self, File};
use std::io;

pub const SHUTDOWN_ROOT: &str = "/run/initramfs";

/// Builds the root that `request` and the options ask for, if a pivot is wanted, and returns what from.
pub fn restore(request: &Request) -> Result<Option<Source>> {
    let restored = request.why_wanted().map(|_| build_or_recover(request)).transpose();
    let progress = match &restored {
        Ok(None) => Progress::Unwanted,
        Ok(Some(_)) => Progress::Restored,
        Err(error) => Progress::RestoreFailed(format!("{error:#}")),
    };
    note(request, progress);
    restored
}

fn build_or_recover(request: &Request) -> Result<Source> {
    // First of all, so that there is no pivot however this process ends.
    build::withdraw(request.root())?;
    let options = Options::load(request.root());
    let existed = request.root().exists();
    let mut site = Site::open(request)?;
    let built = request.source(&options).and_then(|source| {
        site.build(&source, &options)?;
        Ok(source)
    });
    if built.is_err() {
        drop(site);
        if let Err(error) = recover(request, &options) {
            log::warn!("{error:#}");
        }
        if !existed {
            let _ = fs::remove_dir(request.root());
        }
    }
    built
}

/// Builds the minimal root if a pivot is wanted, and returns why it is.
pub fn arm() -> Result<Option<String>> {
    let request = Request::default();
    note(&request, Progress::Running);
    let Some(reason) = request.why_wanted() else { return Ok(None) };
    Site::open(&request)?.build(&Source::Minimal, &Options::load(request.root()))?;
    Ok(Some(reason))
}

/// Clears up after a restore that did not finish, and returns what will happen instead.
pub fn guard(request: &Request) -> Result<OnFailure> {
    build::withdraw(request.root())?;
    let instead = recover(request, &Options::load(request.root()));
    let progress = match instead {
        Ok(OnFailure::Minimal) => Progress::Restored,
        _ => Progress::RestoreFailed("it was killed".into()),
    };
    note(request, progress);
    instead
}

/// Tells `pivotdown last` how far this shutdown has got.
fn note(request: &Request, progress: Progress) {
    if request.destination.is_none() {
        records::note(request.root(), progress);
    }
}

fn recover(request: &Request, options: &Options) -> Result<OnFailure> {
    // A restore that hangs in the kernel cannot be killed, and must not be waited for.
    if File::open(request.root()).is_ok_and(|root| root.try_lock().is_err()) {
        log::warn!("a restore is still running, so its files stay");
        return Ok(OnFailure::Stay);
    }
    build::clear(request.root())?;
    if options.on_failure == OnFailure::Minimal {
        Site::open(request)?.build(&Source::Minimal, options)?;
        log::info!("the minimal root takes the image's place (rd.shutdown.onfailure=minimal)");
    }
    Ok(options.on_failure)
}

/// The failed system call behind `error`, if there is one.
fn errno_of(error: &anyhow::Error) -> Option<Errno> {
    let from_io = || error.downcast_ref::<io::Error>()?.raw_os_error().map(Errno::from_raw);
    error.downcast_ref().copied().or_else(from_io)
}
