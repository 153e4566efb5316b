//! `pivotdown restore`

use super::output;
use crate::init::deadline;
use crate::shutdown_root::{self, Outcome, Request, Source};
use crate::text::show;
use std::path::PathBuf;
use std::process::ExitCode;

/// Unpack the initramfs into /run/initramfs, so that the shutdown pivots into it
///
/// Does nothing unless a pivot is wanted: the root's storage or a hook needs one, or
/// rd.shutdown.pivot=always is set. Files that are already there stay. The minimal root serves
/// unless something asks for the image, and after a failure if the pivot is still of use.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown restore --image /boot/initrd.img --dest /tmp/tree")]
pub struct Arguments {
    /// Unpack this initramfs or unified kernel image, whether or not a pivot is wanted
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,

    /// Build in this directory instead, and mount nothing
    #[arg(long, value_name = "DIR")]
    dest: Option<PathBuf>,

    /// Leave out kernel modules and firmware, unless a debug option is set
    #[arg(long)]
    lean: bool,

    /// Build the minimal root from no image, whether or not a pivot is wanted
    #[arg(long, conflicts_with = "image")]
    minimal: bool,
}

pub fn run(Arguments { image, dest, lean, minimal }: Arguments) -> anyhow::Result<ExitCode> {
    let is_installed = || crate::init::running().is_ok_and(crate::install::has_engine);
    let has_engine = dest.is_none() && (deadline::is_set() || is_installed());
    let request = Request { image, destination: dest, lean, minimal, has_engine };
    if let Some(Err(error)) = request.destination.is_none().then(deadline::start_if_unwatched) {
        log::warn!("{error:#}");
    }
    let root = show(request.root());
    let source = match shutdown_root::restore(&request)? {
        Outcome::Built { source, .. } => source,
        Outcome::NotBuilt(decision) => {
            output::line(format!("{}: nothing to restore", output::no_pivot(&decision)))?;
            return Ok(ExitCode::SUCCESS);
        }
    };
    output::line(match source {
        Source::Image(image, selection) if selection.lean => {
            format!("restored {image} into {root}, without kernel modules and firmware")
        }
        Source::Image(image, _) => format!("restored {image} into {root}"),
        Source::Minimal => format!("built the minimal root in {root}"),
        Source::NoImage => {
            format!("found no initramfs of the running kernel: built the minimal root in {root}")
        }
        Source::RefusedImage(reason) => format!("{reason}: built the minimal root in {root}"),
    })?;
    Ok(ExitCode::SUCCESS)
}
