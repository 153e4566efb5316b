//! Every hook of a host as plain data: where it is from, and whether it would run.

use super::condition::{self, Moment};
use super::{Obstacle, Phase, catalog, dracut, finalrd, systemd};
use crate::fs::trust::why_untrusted;
use crate::fs::{Tree, components, path_of};
use crate::image::entry::{self, Contents, Entry, Sink};
use crate::image::{Image, Selection};
use crate::text::show;
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Listed {
    /// `None` for a module whose manifest is not read.
    pub phase: Option<Phase>,
    pub name: String,
    /// `module`, `dracut`, `finalrd` or `systemd`.
    pub kind: &'static str,
    pub origin: String,
    /// `None` if it would run.
    pub obstacle: Option<Obstacle>,
    /// A module's own.
    #[serde(skip)]
    pub timeout: Option<Duration>,
}

impl Listed {
    /// Whether it is a module that the administrator wrote, and has not masked.
    pub fn is_local_module(&self) -> bool {
        let is_masked =
            matches!(&self.obstacle, Some(Obstacle::Skipped(it)) if it.starts_with("masked"));
        self.kind == "module" && self.origin.starts_with(catalog::ETC_MODULES) && !is_masked
    }
}

/// dracut's hooks in an image, by their phase, their name, and the rank of their directory.
#[derive(Default)]
pub struct ImageHooks {
    image: String,
    found: BTreeMap<(Phase, String, usize), (PathBuf, Option<Obstacle>)>,
    /// The directories that others than root can change, and how.
    untrusted_directories: BTreeMap<PathBuf, String>,
}

impl ImageHooks {
    /// Reads the image to its end.
    pub fn read(image: &Image, selection: Selection) -> Result<Self> {
        let mut hooks = Self { image: image.to_string(), ..Self::default() };
        image.read(Selection { lean: true, ..selection }, &mut hooks)?;
        Ok(hooks)
    }
}

impl Sink for ImageHooks {
    fn add(&mut self, entry: &Entry, _: &mut dyn Contents) -> Result<()> {
        let path = components(entry.name).fold(PathBuf::from("/"), |all, it| all.join(path_of(it)));
        let key = || {
            let name = path.file_name().filter(|name| dracut::is_hook_name(name))?;
            let directory = path.parent()?;
            let phase =
                dracut::PHASES.into_iter().find(|phase| directory.ends_with(phase.name()))?;
            let rank = dracut::DIRECTORIES
                .iter()
                .position(|it| directory.parent() == Some(Path::new(it)))?;
            Some((phase, show(name), rank))
        };
        let entry::Attributes { permissions, owner, group, .. } = entry.attributes;
        if entry.kind == entry::Kind::Directory && path.parent().is_some() {
            let is_sticky = permissions & libc::S_ISVTX != 0;
            match why_untrusted(if is_sticky { 0 } else { permissions }, owner, group) {
                Some(reason) => self.untrusted_directories.insert(path, reason),
                None => self.untrusted_directories.remove(&path),
            };
            return Ok(());
        }
        let Some(key) = key() else { return Ok(()) };
        let obstacle = match entry.kind {
            entry::Kind::Symlink { target: b"/dev/null" } => {
                Some(Obstacle::Skipped("it is empty".into()))
            }
            entry::Kind::Symlink { .. } => None,
            _ => why_untrusted(permissions, owner, group)
                .map(|it| Obstacle::Refused(format!("it {it}"))),
        };
        self.found.insert(key, (path, obstacle));
        Ok(())
    }
}

/// The hooks of `host`, of its `shutdown_root` as it is now, and of its image, in the order they run.
pub fn list(host: &Tree, shutdown_root: &Path, image: &ImageHooks) -> Vec<Listed> {
    let mut listed = modules(host);
    let has_mdmon = listed.iter().any(|it| it.name.ends_with("-mdmon") && it.obstacle.is_none());
    for mut hook in dracut_hooks(host, shutdown_root, image) {
        hook.obstacle = dracut::check_name(&hook.name, host, has_mdmon).err().or(hook.obstacle);
        listed.push(hook);
    }
    let finalrd = finalrd::all(host);
    for (index, (path, verdict)) in finalrd.iter().enumerate() {
        let mut later = finalrd[index + 1..].iter().filter(|it| it.1.is_ok());
        let winner = later.rfind(|it| it.0.file_name() == path.file_name());
        let overridden = winner.map(|it| format!("only set up, and overridden by {}", show(&it.0)));
        let obstacle = verdict.clone().err().or(overridden.map(Obstacle::Skipped));
        let (phase, name) = (Some(Phase::Last), finalrd::hook_name(path));
        listed.push(Listed {
            phase,
            name,
            kind: "finalrd",
            origin: show(path),
            obstacle,
            timeout: None,
        });
    }
    for (path, verdict) in systemd::all(host) {
        let (phase, name) =
            (Some(Phase::SystemShutdown), show(path.file_name().unwrap_or_default()));
        listed.push(Listed {
            phase,
            name,
            kind: "systemd",
            origin: show(path),
            obstacle: verdict.err(),
            timeout: None,
        });
    }
    listed.sort_by_key(|hook| (hook.phase.is_none(), hook.phase, hook.name.clone()));
    listed
}

/// The name of a hook that has work to do now, and that runs only after a pivot.
///
/// The hooks inside the image do not count: dracut too runs those only if it pivots for another reason.
pub fn first_that_needs_a_pivot(host: &Tree, shutdown_root: &Path) -> Option<String> {
    let has_work = |module: &catalog::Module| {
        module.needs(host, Moment::Build).is_ok()
            && module.manifest.as_ref().is_ok_and(|manifest| {
                manifest.phases != [Phase::Shell]
                    && condition::check(&manifest.conditions, host, Moment::Stage).is_ok()
            })
    };
    let module = || catalog::all(host).into_iter().find(has_work).map(|it| it.hook_name());
    let finalrd = || finalrd::all(host).into_iter().find(|hook| hook.1.is_ok());
    let dracut = || {
        let mut hooks = dracut_hooks(host, shutdown_root, &ImageHooks::default()).into_iter();
        hooks.find(|it| it.obstacle.is_none() && dracut::check_name(&it.name, host, false).is_ok())
    };
    module().or_else(|| Some(finalrd::hook_name(&finalrd()?.0))).or_else(|| Some(dracut()?.name))
}

fn modules(host: &Tree) -> Vec<Listed> {
    let mut listed = Vec::new();
    for module in catalog::all(host) {
        let phases = match &module.manifest {
            Ok(manifest) => manifest.phases.iter().copied().map(Some).collect(),
            Err(_) => vec![None],
        };
        let origin = module.directory.as_ref().map_or("the executable".into(), show);
        let (name, obstacle) = (module.hook_name(), module.needs(host, Moment::Build).err());
        let timeout = module.manifest.as_ref().ok().and_then(|manifest| manifest.timeout);
        let hook = Listed { phase: None, name, kind: "module", origin, obstacle, timeout };
        listed.extend(phases.into_iter().map(|phase| Listed { phase, ..hook.clone() }));
    }
    listed
}

fn dracut_hooks(host: &Tree, shutdown_root: &Path, image: &ImageHooks) -> Vec<Listed> {
    let mut hooks = BTreeMap::new();
    for ((phase, name, _), (path, obstacle)) in &image.found {
        let by_directory = path.ancestors().find_map(|directory| {
            let reason = image.untrusted_directories.get(directory)?;
            Some(Obstacle::Refused(format!("{} {reason}", show(directory))))
        });
        let origin = format!("{} in {}", show(path), image.image);
        hooks.insert((*phase, name.clone()), (origin, obstacle.clone().or(by_directory)));
    }
    // What is in the shutdown root already stays when the image is unpacked.
    let root = Tree::at(host.join(shutdown_root));
    for phase in dracut::PHASES {
        for (name, path) in dracut::find(&root, phase) {
            let origin = show(Tree::at(shutdown_root).join(&path));
            hooks.insert((phase, show(name)), (origin, dracut::check_file(&root, &path).err()));
        }
    }
    let list = |((phase, name), (origin, obstacle))| Listed {
        phase: Some(phase),
        name,
        kind: "dracut",
        origin,
        obstacle,
        timeout: None,
    };
    hooks.into_iter().map(list).collect()
}
