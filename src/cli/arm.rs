//! `pivotdown arm`

use super::output;
use crate::budget;
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::report;
use crate::shutdown_root::{self, Outcome};
use std::process::ExitCode;

/// Put the minimal root in /run/initramfs, so that a forced reboot pivots too
///
/// Runs at boot, and does nothing unless a pivot is wanted. Run it again for a forced reboot to
/// see options or hooks that have changed since.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown arm && systemctl reboot --force")]
pub struct Arguments {}

pub fn run(_: Arguments) -> anyhow::Result<ExitCode> {
    // A reboot that systemd has turned into a soft reboot is over, and has left these in /run.
    if !shutdown_root::is_in_container() {
        budget::record::withdraw();
        report::withdraw_request();
    }
    output::line(match shutdown_root::arm()? {
        Outcome::Built { reason, .. } => {
            format!("the minimal root waits in {SHUTDOWN_ROOT}, because {reason}")
        }
        Outcome::NotBuilt(decision) => format!("{}: nothing to arm", output::no_pivot(&decision)),
    })?;
    Ok(ExitCode::SUCCESS)
}
