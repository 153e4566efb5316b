//! Gathers what `check` judges, through the same code that `restore` and `install` use.

use super::image_options::ImageOptions;
use super::remedies::Caller;
use crate::fs::sysfs::meminfo;
use crate::fs::{TemporaryDirectory, Tree, init_on_free};
use crate::hooks::copy::{self, CopyProblem};
use crate::image::{MAX_BYTES, Selection};
use crate::init::{self, Init, StopLimits};
use crate::install::{self, Status};
use crate::options::{Loaded, Options, near_misses};
use crate::preview::hooks::Hooks;
use crate::programs::{Copier, find_program};
use crate::report;
use crate::shutdown_root::{Decision, Request, Source, stage_file};
use crate::sys::isolate::call_silently;
use crate::sys::memory::Region;
use crate::text::show;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::{Duration, Instant};

/// What systemd gives a unit to stop in.
pub const IMAGE_TIMEOUT: Duration = Duration::from_secs(90);

const GENERATORS: [(&str, &str); 4] = [
    ("update-initramfs", "update-initramfs -u -k \"$(uname -r)\""),
    ("dracut", "dracut --force"),
    ("mkinitcpio", "mkinitcpio -P"),
    ("mkinitfs", "mkinitfs"),
];

pub struct Facts {
    pub caller: Caller,
    pub status: Result<Status, String>,
    pub decision: Decision,
    /// Whether /run/initramfs has our stage now, so that a forced reboot would pivot.
    pub is_armed: bool,
    pub other_tools_stage: Option<String>,
    pub loaded: Loaded,
    /// Files with options that are not read.
    pub near_misses: Vec<String>,
    pub dry_run: DryRun,
    /// The minimal root would take the place of an image that fails.
    pub falls_back: bool,
    /// The command that regenerates the initramfs, if one is installed.
    pub generator: Option<&'static str>,
    pub hooks: Hooks,
    pub copy_problems: Vec<CopyProblem>,
    pub report_store: Result<String, String>,
    pub has_efi: bool,
    pub stop_limits: Option<StopLimits>,
    /// `None` if there will be no pass over free memory.
    pub wipe_time: Option<Duration>,
}

/// How unpacking would go. Sizes are in bytes.
#[derive(Debug, Serialize, Deserialize)]
pub enum DryRun {
    /// No pivot is wanted.
    NotNeeded,
    Minimal,
    NoImage,
    Refused(String),
    Reads {
        image: String,
        entries: u64,
        needs: u64,
        limit: u64,
        is_only_microcode: bool,
    },
    Fails(String),
    TooSlow,
}

impl Facts {
    pub fn gather() -> Self {
        let request = Request { lean: true, ..Request::default() };
        let loaded = Loaded::read(Path::new("/"), request.root());
        let options = &loaded.options;
        let decision = request.decide(options);
        let dry_run = match decision.why_wanted() {
            None => DryRun::NotNeeded,
            Some(_) => call_silently(IMAGE_TIMEOUT, || dry_run_restore(&request, options))
                .unwrap_or(DryRun::TooSlow),
        };
        let image_reads = matches!(dry_run, DryRun::Reads { needs, limit, .. } if needs <= limit);
        let mut hooks = Hooks::list(&request, options, image_reads.then_some(IMAGE_TIMEOUT));
        let copy_problems = try_copying_hooks().unwrap_or_else(|error| {
            hooks.unseen.get_or_insert(format!("whether the hooks can be copied: {error:#}"));
            Vec::new()
        });
        let read = || call_silently(IMAGE_TIMEOUT, || read_image_options(&request, options)).ok();
        let with_image_options =
            image_reads.then(read).flatten().and_then(|it| it.load(request.root()));
        let loaded = with_image_options.unwrap_or(loaded);
        let store = report::find_store(&loaded.options);
        let is_installed = |name| find_program(&Tree::host(), Path::new(name)).is_some();
        Self {
            caller: Caller::current(),
            status: install::status().map_err(|error| format!("{error:#}")),
            decision,
            falls_back: request.falls_back(&loaded.options),
            is_armed: stage_file::is_ours(request.root()),
            other_tools_stage: stage_file::other_tools(request.root()).map(show),
            near_misses: near_misses(&Tree::host()).into_iter().map(show).collect(),
            generator: GENERATORS.iter().find(|it| is_installed(it.0)).map(|it| it.1),
            hooks,
            copy_problems,
            report_store: store.map(|store| store.to_string()).map_err(|error| error.to_string()),
            has_efi: Path::new("/sys/firmware/efi/efivars").exists(),
            stop_limits: init::running().ok().and_then(Init::stop_limits),
            wipe_time: (loaded.options.wipe && !init_on_free::is_on())
                .then(estimate_wipe)
                .flatten(),
            loaded,
            dry_run,
        }
    }
}

/// Only a real copy finds a missing library or interpreter, or a limit that is passed.
fn try_copying_hooks() -> Result<Vec<CopyProblem>> {
    let root = TemporaryDirectory::in_memory()?;
    let mut copier = Copier::new(Tree::host(), Tree::at(root.path()));
    let mut problems = call_silently(IMAGE_TIMEOUT, || copy::try_all(&Tree::host(), &mut copier))?;
    // The restore runs as root, and can read what this user cannot.
    let is_root = nix::unistd::geteuid().is_root();
    problems.retain(|problem| is_root || !problem.cause.contains("Permission denied"));
    Ok(problems)
}

fn dry_run_restore(request: &Request, options: &Options) -> DryRun {
    let dry_run = request.source(options).and_then(|source| match &source {
        Source::Minimal => Ok(DryRun::Minimal),
        Source::NoImage => Ok(DryRun::NoImage),
        Source::RefusedImage(reason) => Ok(DryRun::Refused(reason.clone())),
        Source::Image(image, selection) => {
            // If it reads without the limit, the image is sound and memory is short.
            let unlimited = Selection { memory: MAX_BYTES, ..*selection };
            let totals = source.dry_run().or_else(|error| {
                let totals = image.scan(unlimited)?;
                if totals.memory > selection.memory { Ok(totals) } else { Err(error) }
            })?;
            Ok(DryRun::Reads {
                image: image.to_string(),
                entries: totals.entries,
                needs: totals.memory,
                limit: selection.memory,
                is_only_microcode: !totals.has_more_than_microcode,
            })
        }
    });
    dry_run.unwrap_or_else(|error| DryRun::Fails(format!("{error:#}")))
}

fn read_image_options(request: &Request, options: &Options) -> ImageOptions {
    match request.source(options) {
        Ok(Source::Image(image, selection)) => {
            ImageOptions::read(&image, selection).unwrap_or_default()
        }
        _ => ImageOptions::default(),
    }
}

/// How long clearing all of RAM would take, going by a sample.
fn estimate_wipe() -> Option<Duration> {
    const SAMPLE_BYTES: usize = 32 << 20;
    /// Beyond this many, the memory's own speed is the limit.
    const MAX_USEFUL_PROCESSORS: usize = 8;
    let mut region = Region::new(SAMPLE_BYTES, true).ok()?;
    let started = Instant::now();
    region.touch_more(SAMPLE_BYTES).ok()?;
    let processors = std::thread::available_parallelism().map_or(1, usize::from);
    let bytes = meminfo("MemTotal")? / processors.min(MAX_USEFUL_PROCESSORS) as u64;
    Some(started.elapsed().mul_f64(bytes as f64 / SAMPLE_BYTES as f64))
}
