//! `pivotdown modules`

use super::output;
use crate::fs::Tree;
use crate::hooks::listing::{self, ImageHooks, Listed};
use crate::hooks::{Obstacle, Phase};
use crate::image::{Image, MAX_BYTES, Selection};
use crate::options::Options;
use crate::shutdown_root::{Request, Source};
use crate::text::show;
use anyhow::{Result, ensure};
use std::path::PathBuf;
use std::process::ExitCode;

/// List every hook that would run, where it is from, and why another would not
///
/// These are the modules, dracut's hooks in the image and in /run/initramfs, and the hooks of
/// finalrd and systemd. Nothing is run or changed. The status is 1 if a hook is refused.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  pivotdown modules --image /boot/initrd.img")]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Look in this initramfs, not in the running kernel's
    #[arg(long, value_name = "FILE")]
    image: Option<PathBuf>,

    /// Look at the system in this directory, not at the running one
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
}

pub fn run(Arguments { json, image, root }: Arguments) -> Result<ExitCode> {
    let host = root.as_ref().map_or(Tree::host(), Tree::at);
    ensure!(host.root().is_dir(), "{} is not a directory", show(host.root()));
    let request = Request { image, ..Request::default() };
    let in_image = match (&request.image, &root) {
        (Some(path), _) => {
            let selection = Selection { lean: true, memory: MAX_BYTES };
            ImageHooks::read(&Image::open(&[path], MAX_BYTES)?, selection)?
        }
        (None, Some(_)) => ImageHooks::default(),
        (None, None) => image_hooks(&request).unwrap_or_else(|error| {
            log::warn!("the hooks in the image are not listed: {error:#}");
            ImageHooks::default()
        }),
    };
    let hooks = listing::list(&host, request.root(), &in_image);
    if json {
        serde_json::to_string_pretty(&hooks)?.lines().try_for_each(output::line)?;
    } else {
        print(&hooks)?;
        if root.is_none()
            && request.decide(&Options::load_with_warnings(request.root()).0).why_wanted().is_none()
        {
            output::line("")?;
            output::line(
                "No pivot is wanted now, and without one only system-shutdown hooks run.",
            )?;
        }
    }
    let is_refused = |hook: &Listed| matches!(hook.obstacle, Some(Obstacle::Refused(_)));
    Ok(if hooks.iter().any(is_refused) { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn image_hooks(request: &Request) -> Result<ImageHooks> {
    match request.source(&Options::load(request.root()))? {
        Source::Image(image, selection) => ImageHooks::read(&image, selection),
        _ => Ok(ImageHooks::default()),
    }
}

fn print(hooks: &[Listed]) -> Result<()> {
    let (running, mut others): (Vec<_>, Vec<_>) =
        hooks.iter().partition(|it| it.obstacle.is_none());
    output::line(if running.is_empty() {
        "No hook would run."
    } else {
        "Would run, in this order:"
    })?;
    let width = running.iter().map(|hook| hook.name.chars().count()).max().unwrap_or(0);
    for Listed { phase, name, kind, origin, .. } in running {
        let phase = phase.map_or("", Phase::name);
        output::line(format!("  {phase:15}  {name:width$}  {kind:7}  {origin}"))?;
    }
    // A module with several phases has one reason for all of them.
    others.sort_by_key(|hook| (&hook.name, &hook.origin));
    others.dedup_by_key(|hook| (&hook.name, &hook.origin));
    if !others.is_empty() {
        output::line("")?;
        output::line("Would not run:")?;
    }
    for Listed { name, origin, obstacle, .. } in others {
        output::line(format!("  {name}, from {origin}"))?;
        match obstacle {
            Some(Obstacle::Refused(reason)) => output::line(format!("    refused: {reason}"))?,
            Some(Obstacle::Skipped(reason)) => output::line(format!("    {reason}"))?,
            None => {}
        }
    }
    Ok(())
}
