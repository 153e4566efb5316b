//! `pivotdown guard`

use super::output;
use crate::shutdown_root::{Request, stage_file};
use crate::text::show;
use std::path::PathBuf;
use std::process::ExitCode;

/// Clean up after a restore that failed or was killed, so that nothing pivots into an incomplete root
///
/// Removes all that was unpacked. The minimal root takes its place if rd.shutdown.onfailure allows
/// that, and otherwise our `shutdown` is removed.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  timeout 60 pivotdown restore --lean || pivotdown guard")]
pub struct Arguments {
    /// Clean up in this directory instead of /run/initramfs
    #[arg(long, value_name = "DIR")]
    dest: Option<PathBuf>,
}

pub fn run(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let request = Request { destination: arguments.dest, ..Request::default() };
    let root = show(request.root());
    output::line(match crate::shutdown_root::guard(&request)? {
        false if stage_file::other_tools(request.root()).is_some() => {
            format!("{root} has only another tool's shutdown, which will run")
        }
        false => format!("{root} has no shutdown: there will be no pivot"),
        true => format!("built the minimal root in {root}"),
    })?;
    Ok(ExitCode::SUCCESS)
}
