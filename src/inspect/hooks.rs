//! The list of `pivotdown modules`, made under a time limit since it reads the image.

use crate::hooks::listing::{self, ImageHooks, Listed};
use crate::hooks::tree::Tree;
use crate::hooks::{Obstacle, Phase};
use crate::options::Options;
use crate::ramfs::decide::{Request, Source};
use crate::text::show;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const HOST_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Hooks {
    /// The phase and the name of each that would run, in order.
    pub running: Vec<(String, String)>,
    /// Each a sentence.
    pub refusals: Vec<String>,
    /// What could not be looked at.
    pub unseen: Option<String>,
}

impl Hooks {
    /// Without `image_patience`, the image is not read.
    pub fn list(request: &Request, options: &Options, image_patience: Option<Duration>) -> Self {
        let with_image = |limit| {
            super::within(limit, || -> Result<Self, String> {
                let read = request.source(options).and_then(|source| match source {
                    Source::Image(image, selection) => ImageHooks::read(&image, selection),
                    Source::Minimal | Source::NoImage => Ok(ImageHooks::default()),
                });
                Ok(Self::with(request, &read.map_err(|error| format!("{error:#}"))?))
            })
            .unwrap_or_else(|| Err(format!("it was not read in {} s", limit.as_secs())))
        };
        let unseen = match image_patience.map(with_image) {
            Some(Ok(hooks)) => return hooks,
            Some(Err(cause)) => Some(format!("the hooks in the image: {cause}")),
            None => None,
        };
        match super::within(HOST_PATIENCE, || Self::with(request, &ImageHooks::default())) {
            Some(hooks) => Self { unseen, ..hooks },
            None => {
                Self { unseen: Some("the hooks: a disk does not answer".into()), ..Self::default() }
            }
        }
    }

    fn with(request: &Request, in_image: &ImageHooks) -> Self {
        let mut hooks = Self::default();
        for Listed { phase, name, obstacle, .. } in
            listing::list(&Tree::host(), request.root(), in_image)
        {
            match (obstacle, phase) {
                (Some(Obstacle::Refused(reason)), _) => {
                    let refusal = format!("{} is refused: {reason}", show(name));
                    hooks.refusals.extend((!hooks.refusals.contains(&refusal)).then_some(refusal));
                }
                (None, Some(phase)) if phase != Phase::Shell => {
                    hooks.running.push((phase.name().into(), name));
                }
                _ => {}
            }
        }
        hooks
    }

    pub fn of(&self, phase: Phase) -> impl Iterator<Item = &str> {
        self.running.iter().filter(move |hook| hook.0 == phase.name()).map(|hook| &*hook.1)
    }
}
