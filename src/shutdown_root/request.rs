//! What `restore` will do, as data. Nothing here changes the machine, so `check` asks the same questions.

use super::live_update;
use super::memory_limit;
use super::wanted::{self, Decision};
use crate::fs::Tree;
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::image::locate::Located;
use crate::image::{Image, Selection, Totals, locate};
use crate::options::{OnFailure, Options, Pivot, Root};
use crate::pack;
use crate::text::show;
use anyhow::Result;
use std::path::{Path, PathBuf};

/// The arguments of `restore`.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub image: Option<PathBuf>,
    /// Another directory than the shutdown root. Nothing is then mounted or labelled.
    pub destination: Option<PathBuf>,
    pub lean: bool,
    pub minimal: bool,
    /// The engine will store a report even if there is no pivot.
    pub has_engine: bool,
}

/// What the shutdown root is made from.
#[derive(Debug)]
pub enum Source {
    Image(Image, Selection),
    /// The minimal root, because nothing asks for the image.
    Minimal,
    /// The minimal root, because the running kernel's image is nowhere.
    NoImage,
    /// The minimal root, because others than root can change the image. Holds the message to print.
    RefusedImage(String),
}

impl Request {
    pub fn root(&self) -> &Path {
        self.destination.as_deref().unwrap_or(Path::new(SHUTDOWN_ROOT))
    }

    pub fn decide(&self, options: &Options) -> Decision {
        // A packed image asks for the minimal root at every boot, which is not the user's asking.
        let is_asked_for = (self.image.is_some() || self.minimal)
            && !(options.pivot == Pivot::Never && pack::is_running_packed());
        let is_for_shutdown = self.destination.is_none();
        if is_asked_for {
            Decision::Wanted("it was asked for".into())
        } else if is_for_shutdown && wanted::is_in_container() {
            Decision::InContainer
        } else if is_for_shutdown && !options.wipe && live_update::is_under_way() {
            Decision::Forbidden(
                "only systemd can keep its descriptor stores over this kexec".into(),
            )
        } else {
            wanted::decide(&Tree::host(), &self.absolute_root(), options)
        }
    }

    /// Whether the minimal root takes the place of an image that cannot be restored.
    pub fn falls_back(&self, options: &Options) -> bool {
        match options.on_failure {
            OnFailure::Stay => false,
            OnFailure::Minimal => true,
            OnFailure::Auto => {
                self.destination.is_none()
                    && wanted::without_the_image(&Tree::host(), self.root(), options)
            }
        }
    }

    /// Whoever can write to a plain /boot could add an image, so none is read unless something asks.
    fn wants_image(&self, options: &Options) -> bool {
        match options.root {
            Root::Image => true,
            Root::Minimal => false,
            Root::Auto => {
                options.wants_shell() || wanted::is_flagged(&Tree::host(), &self.absolute_root())
            }
        }
    }

    fn absolute_root(&self) -> PathBuf {
        std::path::absolute(self.root()).unwrap_or_default()
    }

    /// Finds and opens the image. A `/boot` that is not mounted is looked at in a private namespace.
    pub fn source(&self, options: &Options) -> Result<Source> {
        let selection =
            Selection { lean: self.lean && !is_debugging(options), memory: memory_limit::bytes() };
        let located = match &self.image {
            Some(path) => self.open_named(path, selection)?,
            None if self.minimal || !self.wants_image(options) => return Ok(Source::Minimal),
            None => locate::booted(self.destination.is_none(), selection.memory)?,
        };
        Ok(match located {
            Located::Image(image) => {
                if self.destination.is_none() {
                    image.keep_out_of_page_cache_if_encrypted();
                }
                Source::Image(image, selection)
            }
            Located::Refused(reason) => Source::RefusedImage(reason),
            Located::Missing => Source::NoImage,
        })
    }

    /// With `--dest`, nothing of the image will run as root, so it may be anybody's.
    fn open_named(&self, path: &Path, selection: Selection) -> Result<Located> {
        let image = Image::open(&[path], selection.memory)?;
        let file = path.canonicalize().ok().filter(|it| it.is_file() && self.destination.is_none());
        Ok(match file.map(|_| Tree::host().trusted(std::path::absolute(path)?)) {
            Some(Err(cause)) => Located::Refused(format!("{} is refused: {cause:#}", show(path))),
            _ => Located::Image(image),
        })
    }
}

impl Source {
    /// Reads the image to its end, and fails as unpacking would: if it is damaged, or past a limit
    /// such as that of memory.
    pub fn dry_run(&self) -> Result<Totals> {
        match self {
            Self::Image(image, selection) => image.scan(*selection),
            _ => Ok(Totals::default()),
        }
    }
}

/// Someone at a shell may need to load a driver.
fn is_debugging(options: &Options) -> bool {
    options.debug || options.break_pre_shutdown || options.break_shutdown || options.wants_shell()
}
