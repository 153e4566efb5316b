//! The list of `pivotdown modules`, made under a time limit since it reads the image.

use crate::fs::Tree;
use crate::hooks::listing::{self, ImageHooks, Listed};
use crate::hooks::{Obstacle, Phase};
use crate::options::Options;
use crate::shutdown_root::{Request, Source};
use crate::sys::isolate::call_silently;
use crate::text::show;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const HOST_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Hooks {
    /// The phase and the name of each that would run, in order.
    pub running: Vec<(String, String)>,
    /// Those that modules state, by name.
    pub own_timeouts: Vec<(String, Duration)>,
    /// Each a sentence.
    pub refusals: Vec<String>,
    /// Why each module in /etc that is neither refused nor masked will not run.
    pub idle_local_modules: Vec<String>,
    /// What could not be looked at.
    pub unseen: Option<String>,
}

impl Hooks {
    /// Without `image_timeout`, the image is not read.
    pub fn list(request: &Request, options: &Options, image_timeout: Option<Duration>) -> Self {
        let with_image = |limit| {
            call_silently(limit, || -> Result<Self, String> {
                let read = request.source(options).and_then(|source| match source {
                    Source::Image(image, selection) => ImageHooks::read(&image, selection),
                    _ => Ok(ImageHooks::default()),
                });
                Ok(Self::with(request, &read.map_err(|error| format!("{error:#}"))?))
            })
            .unwrap_or_else(|_| Err(format!("it was not read in {} s", limit.as_secs())))
        };
        let unseen = match image_timeout.map(with_image) {
            Some(Ok(hooks)) => return hooks,
            Some(Err(cause)) => Some(format!("the hooks in the image: {cause}")),
            None => None,
        };
        match call_silently(HOST_TIMEOUT, || Self::with(request, &ImageHooks::default())) {
            Ok(hooks) => Self { unseen, ..hooks },
            Err(_) => {
                Self { unseen: Some("the hooks: a disk does not answer".into()), ..Self::default() }
            }
        }
    }

    fn with(request: &Request, in_image: &ImageHooks) -> Self {
        let mut hooks = Self::default();
        for hook in listing::list(&Tree::host(), request.root(), in_image) {
            let is_local = hook.is_local_module();
            let Listed { phase, name, obstacle, timeout, .. } = hook;
            match (obstacle, phase) {
                (Some(Obstacle::Skipped(reason)), _) if is_local => {
                    hooks.idle_local_modules.push(format!("{name} will not run: {reason}"));
                    hooks.idle_local_modules.dedup();
                }
                (Some(Obstacle::Refused(reason)), _) => {
                    let refusal = format!("{} is refused: {reason}", show(name));
                    hooks.refusals.extend((!hooks.refusals.contains(&refusal)).then_some(refusal));
                }
                (None, Some(phase)) if phase != Phase::Shell => {
                    hooks.own_timeouts.extend(timeout.map(|it| (name.clone(), it)));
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
