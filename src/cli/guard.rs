//! `pivotdown guard`

use super::output;
use crate::options::OnFailure;
use crate::shutdown_root::{Request, stage_file};
use crate::text::show;
use std::path::PathBuf;
use std::process::ExitCode;

/// Clean up after a restore that failed or was killed, so that nothing pivots into an incomplete root
///
/// Removes our `shutdown` and all that was unpacked. With rd.shutdown.onfailure=minimal it then builds
/// the minimal root.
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
        OnFailure::Stay if stage_file::other_tools(request.root()).is_some() => {
            format!("{root} has only another tool's shutdown, which will run")
        }
        OnFailure::Stay => format!("{root} has no shutdown: there will be no pivot"),
        OnFailure::Minimal => format!("built the minimal root in {root}"),
    })?;
    Ok(ExitCode::SUCCESS)
}
