//! `pivotdown arm`

use super::output;
use crate::ramfs::{self, SHUTDOWN_ROOT};
use std::process::ExitCode;

/// Put the minimal root in /run/initramfs, so that a forced reboot pivots too
///
/// Runs at boot, and does nothing unless a pivot is wanted. Run it again for a forced reboot to
/// see options or hooks that have changed since.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown arm && systemctl reboot --force")]
pub struct Arguments {}

pub fn run(_: Arguments) -> anyhow::Result<ExitCode> {
    output::line(match ramfs::arm()? {
        Some(reason) => format!("the minimal root waits in {SHUTDOWN_ROOT}, because {reason}"),
        None => "no pivot is wanted: nothing to arm".into(),
    })?;
    Ok(ExitCode::SUCCESS)
}
