//! The modules of a host: ours, and what the administrator adds, overrides and masks.

use super::condition::{self, Moment};
use super::import::{check_format, find_program};
use super::manifest::Manifest;
use super::tree::{Tree, is_backup};
use super::{Obstacle, shipped};
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

const VENDOR: &str = "/usr/lib/pivotdown/modules";
const LOCAL: &str = "/etc/pivotdown/modules";

pub const MANIFEST: &str = "manifest";
pub const RUN: &str = "run";

const LARGEST_MANIFEST: u64 = 64 << 10;

#[derive(Debug)]
pub struct Module {
    pub name: OsString,
    /// `None` for a copy in the executable, which stands in where none are installed.
    pub folder: Option<PathBuf>,
    pub manifest: Result<Manifest, Obstacle>,
}

/// Every module of `host`, by name. One that is overridden comes just before its replacement.
pub fn all(host: &Tree) -> Vec<Module> {
    let mut places: BTreeMap<OsString, Vec<Option<PathBuf>>> = BTreeMap::new();
    if host.status(VENDOR).is_err() {
        places.extend(shipped::names().map(|name| (name.into(), vec![None])));
    }
    for parent in [VENDOR, LOCAL] {
        for name in host.names_in(parent).into_iter().filter(|name| !is_backup(name)) {
            let folder = Path::new(parent).join(&name);
            places.entry(name).or_default().push(Some(folder));
        }
    }
    let mut modules = Vec::new();
    for (name, folders) in places {
        let winner = folders.last().cloned().flatten();
        let mask = winner.as_ref().filter(|winner| host.is_mask(winner));
        for folder in folders.iter().cloned() {
            let manifest = match (mask, &winner) {
                (Some(_), _) if folder == winner && folders.len() > 1 => continue,
                (Some(mask), _) => Err(Obstacle::Skipped(format!("masked by {}", show(mask)))),
                (_, Some(winner)) if folder.as_ref() != Some(winner) => {
                    Err(Obstacle::Skipped(format!("overridden by {}", show(winner))))
                }
                (_, Some(winner)) => read(host, winner).map_err(Obstacle::from),
                (_, None) => read_embedded(&show(&name)).map_err(Obstacle::from),
            };
            modules.push(Module { name: name.clone(), folder, manifest });
        }
    }
    modules
}

pub fn is_masked(host: &Tree, name: &str) -> bool {
    host.is_mask(Path::new(LOCAL).join(name))
}

/// The manifest of the module in `folder`, if the module is whole and only root can change it.
pub fn read(tree: &Tree, folder: &Path) -> Result<Manifest> {
    ensure!(tree.status(tree.trusted(folder)?)?.is_dir(), "{} is not a folder", show(folder));
    let (manifest, run) = (folder.join(MANIFEST), folder.join(RUN));
    let place = tree.join(tree.trusted(&manifest)?);
    let status = fs::metadata(&place)?;
    ensure!(status.is_file(), "{} is not a regular file", show(&manifest));
    ensure!(
        status.len() <= LARGEST_MANIFEST,
        "{} is larger than the limit of {} KiB",
        show(&manifest),
        LARGEST_MANIFEST >> 10
    );
    let parsed = Manifest::parse(&manifest, &fs::read(place).with_context(|| show(&manifest))?)?;
    ensure!(tree.is_executable(tree.trusted(&run)?), "{} is not executable", show(&run));
    let mut start = Vec::new();
    File::open(tree.locate(&run)?)?.take(256).read_to_end(&mut start)?;
    check_format(&start).with_context(|| show(&run))?;
    for name in tree.all_names_in(folder)? {
        if tree.status(folder.join(&name)).is_ok() {
            tree.trusted(folder.join(name))?;
        }
    }
    Ok(parsed)
}

fn read_embedded(name: &str) -> Result<Manifest> {
    let (_, file) = shipped::files_of(name).find(|it| it.0 == MANIFEST).context("no manifest")?;
    Manifest::parse(Path::new(file.path), file.content.as_bytes())
}

/// What a module takes from the system, found there.
pub struct Needs {
    pub programs: Vec<PathBuf>,
    pub files: Vec<PathBuf>,
    pub optional_files: Vec<PathBuf>,
}

impl Module {
    pub fn hook_name(&self) -> String {
        let name = show(&self.name);
        self.manifest.as_ref().map_or(name.clone(), |manifest| manifest.hook_name(&name))
    }

    /// Fails if the module does not apply to `system`.
    pub fn needs(&self, system: &Tree, moment: Moment) -> Result<Needs, Obstacle> {
        let manifest = self.manifest.as_ref().map_err(Obstacle::clone)?;
        let absent = |path: &Path| Obstacle::Skipped(format!("{} is not installed", show(path)));
        let programs = manifest.programs.iter();
        let programs = programs.map(|name| find_program(system, name).ok_or_else(|| absent(name)));
        let programs = programs.collect::<Result<Vec<_>, _>>()?;
        condition::check(&manifest.conditions, system, moment)?;
        let mut files = Vec::new();
        for pattern in &manifest.files {
            let found = Some(system.matching(pattern)).filter(|found| !found.is_empty());
            let missing = || Obstacle::Refused(format!("its file {} is missing", show(pattern)));
            files.extend(found.ok_or_else(missing)?);
        }
        for path in programs.iter().chain(&files) {
            system.trusted(path)?;
        }
        let optional = manifest.optional_files.iter().flat_map(|pattern| system.matching(pattern));
        Ok(Needs { programs, files, optional_files: optional.collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hooks::fixture::Fixture;

    #[test]
    fn the_embedded_modules_stand_in_until_some_are_installed() {
        let host = Fixture::new();
        let names = |host: &Tree| all(host).iter().map(Module::hook_name).collect::<Vec<_>>();
        assert_eq!(names(&host), ["60-iscsi", "30-mdmon", "90-nut", "10-plymouth", "10-zfs"]);
        host.module(&format!("{VENDOR}/only"), "phase = last");
        assert_eq!(names(&host), ["50-only"]);
    }
}
