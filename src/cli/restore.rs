//! `pivotdown restore`

use super::output;
use crate::ramfs::decide::{Request, Source};
use crate::text::show;
use std::path::PathBuf;
use std::process::ExitCode;

/// Unpack the initramfs into /run/initramfs, so that the shutdown pivots into it
///
/// Does nothing unless a pivot is wanted: /run/initramfs/.need_shutdown exists, or / or /usr is on
/// storage that has to be taken apart. Files that are already there stay. After a failure there is
/// no `shutdown` in the folder, so the init does not pivot.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown restore --image /boot/initrd.img --dest /tmp/tree")]
pub struct Arguments {
    /// Unpack this initramfs or unified kernel image, whether or not a pivot is wanted
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,

    /// Build in this folder instead, and mount nothing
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
    let request = Request { image, destination: dest, lean, minimal };
    let root = show(request.root());
    output::line(match crate::ramfs::restore(&request)? {
        None => "no pivot is wanted: nothing to restore".into(),
        Some(Source::Image(image, selection)) if selection.lean => {
            format!("restored {image} into {root}, without kernel modules and firmware")
        }
        Some(Source::Image(image, _)) => format!("restored {image} into {root}"),
        Some(Source::Minimal) => format!("built the minimal root in {root}"),
        Some(Source::NoImage) => {
            format!("found no initramfs of the running kernel: built the minimal root in {root}")
        }
    })?;
    Ok(ExitCode::SUCCESS)
}
