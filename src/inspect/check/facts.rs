//! Asks `restore`, `install` and the hooks the questions that they will ask themselves.

use super::baked::Baked;
use crate::image::{MOST_BYTES, Selection};
use crate::inspect::hooks::Hooks;
use crate::inspect::within;
use crate::install::{self, Status};
use crate::options::{Options, Warning};
use crate::ramfs::decide::{Request, Source};
use crate::records;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::time::Duration;

/// What systemd gives a unit to stop in.
pub const IMAGE_PATIENCE: Duration = Duration::from_secs(90);

const IMAGE_MAKERS: [(&str, &str); 4] = [
    ("update-initramfs", "update-initramfs -u -k \"$(uname -r)\""),
    ("dracut", "dracut --force"),
    ("mkinitcpio", "mkinitcpio -P"),
    ("mkinitfs", "mkinitfs"),
];

pub struct Facts {
    pub is_root: bool,
    pub status: Result<Status, String>,
    pub why_wanted: Option<String>,
    /// Whether a root waits for a forced reboot.
    pub is_armed: bool,
    pub options: Options,
    pub warnings: Vec<Warning>,
    pub rehearsal: Rehearsal,
    /// The command that makes the image anew, if its program is here.
    pub image_maker: Option<&'static str>,
    pub hooks: Hooks,
    pub report_place: Result<String, String>,
}

/// How unpacking would go. Sizes are in bytes.
#[derive(Debug, Serialize, Deserialize)]
pub enum Rehearsal {
    /// No pivot is wanted.
    Needless,
    Minimal,
    NoImage,
    Reads {
        image: String,
        entries: u64,
        needs: u64,
        limit: u64,
    },
    Fails(String),
    TooSlow,
}

impl Facts {
    pub fn gather() -> Self {
        let request = Request { lean: true, ..Request::default() };
        let (options, warnings) = Options::load_with_warnings(request.root());
        let why_wanted = request.why_wanted();
        let rehearsal = match why_wanted {
            None => Rehearsal::Needless,
            Some(_) => within(IMAGE_PATIENCE, || rehearse(&request, &options))
                .unwrap_or(Rehearsal::TooSlow),
        };
        let image_reads =
            matches!(rehearsal, Rehearsal::Reads { needs, limit, .. } if needs <= limit);
        let hooks = Hooks::list(&request, &options, image_reads.then_some(IMAGE_PATIENCE));
        let baked = image_reads.then(|| within(IMAGE_PATIENCE, || baked(&request, &options)));
        let with_baked = baked.flatten().and_then(|baked| baked.load(request.root()));
        let (options, warnings) = with_baked.unwrap_or((options, warnings));
        let place = records::find_place(&options);
        Self {
            is_root: crate::inspect::is_root(),
            status: install::status().map_err(|error| format!("{error:#}")),
            is_armed: request.root().join("shutdown").exists(),
            image_maker: IMAGE_MAKERS
                .iter()
                .find(|maker| is_installed(maker.0))
                .map(|maker| maker.1),
            hooks,
            report_place: place.map(|place| place.to_string()).map_err(|error| error.to_string()),
            why_wanted,
            options,
            warnings,
            rehearsal,
        }
    }
}

fn rehearse(request: &Request, options: &Options) -> Rehearsal {
    let rehearsal = request.source(options).and_then(|source| match &source {
        Source::Minimal => Ok(Rehearsal::Minimal),
        Source::NoImage => Ok(Rehearsal::NoImage),
        Source::Image(image, selection) => {
            // If it reads without the limit, the image is sound and memory is short.
            let unlimited = Selection { memory: MOST_BYTES, ..*selection };
            let totals = source.rehearse().or_else(|error| {
                let totals = image.survey(unlimited)?;
                if totals.memory > selection.memory { Ok(totals) } else { Err(error) }
            })?;
            Ok(Rehearsal::Reads {
                image: image.to_string(),
                entries: totals.entries,
                needs: totals.memory,
                limit: selection.memory,
            })
        }
    });
    rehearsal.unwrap_or_else(|error| Rehearsal::Fails(format!("{error:#}")))
}

fn baked(request: &Request, options: &Options) -> Baked {
    match request.source(options) {
        Ok(Source::Image(image, selection)) => Baked::read(&image, selection).unwrap_or_default(),
        _ => Baked::default(),
    }
}

fn is_installed(program: &str) -> bool {
    ["/usr/sbin", "/usr/bin", "/sbin"].iter().any(|folder| Path::new(folder).join(program).exists())
}
