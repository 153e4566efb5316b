//! What `restore` will do, as data. Nothing here changes the machine, so `check` asks the same questions.

use super::{SHUTDOWN_ROOT, memory};
use crate::image::{Image, Selection, Totals, locate};
use crate::options::{Options, Root};
use crate::storage;
use crate::text::show;
use anyhow::Result;
use std::path::{Path, PathBuf};

const FLAG_FILE: &str = ".need_shutdown";

/// The arguments of `restore`.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub image: Option<PathBuf>,
    /// Another folder than the shutdown root. Nothing is then mounted or labelled.
    pub destination: Option<PathBuf>,
    pub lean: bool,
    pub minimal: bool,
}

/// What the shutdown root is made from.
#[derive(Debug)]
pub enum Source {
    Image(Image, Selection),
    /// The minimal root, because it was asked for.
    Minimal,
    /// The minimal root, because the running kernel's image is nowhere.
    NoImage,
}

impl Request {
    pub fn root(&self) -> &Path {
        self.destination.as_deref().unwrap_or(Path::new(SHUTDOWN_ROOT))
    }

    /// Why a pivot is wanted; `None` if it is not.
    pub fn why_wanted(&self) -> Option<String> {
        let flag_file = self.root().join(FLAG_FILE);
        if self.image.is_some() || self.minimal {
            Some("it was asked for".into())
        } else if flag_file.exists() {
            Some(format!("{} exists", show(flag_file)))
        } else {
            // A needless pivot costs a moment; a missed one may cost a resync.
            storage::why_pivot()
                .unwrap_or_else(|error| Some(format!("what / is on cannot be told: {error}")))
        }
    }

    /// Finds and opens the image. A `/boot` that is not mounted is looked at in a private namespace.
    pub fn source(&self, options: &Options) -> Result<Source> {
        let selection =
            Selection { lean: self.lean && !is_debugging(options), memory: memory::limit() };
        let image = match &self.image {
            Some(path) => Some(Image::open(&[path], selection.memory)?),
            None if self.minimal || options.root == Root::Minimal => return Ok(Source::Minimal),
            None => locate::booted(self.destination.is_none(), selection.memory)?,
        };
        Ok(image.map_or(Source::NoImage, |image| Source::Image(image, selection)))
    }
}

impl Source {
    /// Reads the image to its end, and fails as unpacking would: if it is damaged, or past a limit
    /// such as that of memory.
    pub fn rehearse(&self) -> Result<Totals> {
        match self {
            Self::Image(image, selection) => image.survey(*selection),
            Self::Minimal | Self::NoImage => Ok(Totals::default()),
        }
    }
}

/// Someone at a shell may need to load a driver.
fn is_debugging(options: &Options) -> bool {
    options.debug || options.break_pre_shutdown || options.break_shutdown || options.wants_shell()
}
