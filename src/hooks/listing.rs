//! Every hook of a host as plain data: where it is from, and whether it would run.

use super::condition::Moment;
use super::tree::{Tree, danger, path_of};
use super::{Obstacle, Phase, catalog, dracut, finalrd, systemd};
use crate::image::entry::{self, Contents, Entry, Sink};
use crate::image::{Image, Selection};
use crate::text::show;
use anyhow::Result;
use serde::Serialize;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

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
}

/// dracut's hooks in an image, by their phase, their name, and the rank of their folder.
#[derive(Default)]
pub struct ImageHooks {
    image: String,
    found: BTreeMap<(Phase, String, usize), (PathBuf, Option<Obstacle>)>,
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
        let path =
            entry::components(entry.name).fold(PathBuf::from("/"), |all, it| all.join(path_of(it)));
        let place = || {
            let name = path.file_name().filter(|name| dracut::is_hook_name(name))?;
            let folder = path.parent()?;
            let phase = dracut::PHASES.into_iter().find(|phase| folder.ends_with(phase.name()))?;
            let rank =
                dracut::FOLDERS.iter().position(|it| folder.parent() == Some(Path::new(it)))?;
            Some((phase, show(name), rank))
        };
        let Some(place) = place() else { return Ok(()) };
        let entry::Attributes { permissions, owner, group, .. } = entry.attributes;
        let obstacle = match entry.kind {
            entry::Kind::Symlink { target: b"/dev/null" } => {
                Some(Obstacle::Skipped("it is empty".into()))
            }
            entry::Kind::Symlink { .. } => None,
            _ => danger(permissions, owner, group).map(|it| Obstacle::Refused(format!("it {it}"))),
        };
        self.found.insert(place, (path, obstacle));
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
        listed.push(Listed { phase, name, kind: "finalrd", origin: show(path), obstacle });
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
        });
    }
    listed.sort_by_key(|hook| (hook.phase.is_none(), hook.phase, hook.name.clone()));
    listed
}

fn modules(host: &Tree) -> Vec<Listed> {
    let mut listed = Vec::new();
    for module in catalog::all(host) {
        let phases = match &module.manifest {
            Ok(manifest) => manifest.phases.iter().copied().map(Some).collect(),
            Err(_) => vec![None],
        };
        let origin = module.folder.as_ref().map_or("the executable".into(), show);
        let (name, obstacle) = (module.hook_name(), module.needs(host, Moment::Build).err());
        let hook = Listed { phase: None, name, kind: "module", origin, obstacle };
        listed.extend(phases.into_iter().map(|phase| Listed { phase, ..hook.clone() }));
    }
    listed
}

fn dracut_hooks(host: &Tree, shutdown_root: &Path, image: &ImageHooks) -> Vec<Listed> {
    let mut hooks = BTreeMap::new();
    for ((phase, name, _), (path, obstacle)) in &image.found {
        let origin = format!("{} in {}", show(path), image.image);
        hooks.insert((*phase, name.clone()), (origin, obstacle.clone()));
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
    };
    hooks.into_iter().map(list).collect()
}
