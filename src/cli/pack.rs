//! `pivotdown pack`

use super::output;
use crate::pack::{self, Pack};
use crate::text::show;
use anyhow::Context;
use std::path::PathBuf;
use std::process::ExitCode;

/// Write an archive that adds the stage and the modules to an initramfs
///
/// The archive is a gzipped cpio, the same for the same input. An image with it appended arms
/// /run/initramfs at boot, so nothing has to be installed on the root file system.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  pivotdown pack stage.cpio.gz && cat initrd.img stage.cpio.gz >new.img"
)]
pub struct Arguments {
    /// Where the archive goes
    #[arg(required_unless_present = "dest")]
    file: Option<PathBuf>,

    /// FILE is an initramfs: append the archive to it
    #[arg(long, conflicts_with = "dest")]
    append: bool,

    /// Add the files to the tree that an initramfs generator is building, instead
    #[arg(long, value_name = "DIR", conflicts_with = "file")]
    dest: Option<PathBuf>,

    /// Take in files that not every user may read; only its owner may then read FILE
    #[arg(long)]
    secrets: bool,
}

pub fn run(Arguments { file, append, dest, secrets }: Arguments) -> anyhow::Result<ExitCode> {
    let pack = Pack::gather(secrets)?;
    let is_stream = file.as_ref().is_some_and(|it| it.metadata().is_ok_and(|it| !it.is_file()));
    let target = dest.as_ref().or(file.as_ref()).context("no file is named")?;
    let written = match dest {
        Some(_) => pack.add_to_tree(target),
        None if append => pack::append(&pack, target),
        None => pack::save(&pack, target),
    };
    written.with_context(|| format!("cannot pack into {}", show(target)))?;
    let modules = if pack.modules.is_empty() { "none".into() } else { pack.modules.join(", ") };
    // The stream may be standard output.
    if !is_stream {
        output::line(format!("packed the stage into {}; modules: {modules}", show(target)))?;
    }
    Ok(ExitCode::SUCCESS)
}
