//! The modules of a host: ours, and what the administrator adds, overrides and masks.

use super::condition::{self, Moment};
use super::manifest::{Manifest, ProgramSetting};
use super::{Obstacle, shipped};
use crate::fs::Tree;
use crate::fs::glob::is_backup;
use crate::programs::{check_format, find_program};
use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

pub const PACKAGED_MODULES: &str = "/usr/lib/pivotdown/modules";
/// Where `make install` puts them by default.
const USR_LOCAL_MODULES: &str = "/usr/local/lib/pivotdown/modules";
pub const ETC_MODULES: &str = "/etc/pivotdown/modules";

pub const MANIFEST: &str = "manifest";
pub const RUN: &str = "run";

const MAX_MANIFEST_BYTES: u64 = 64 << 10;

#[derive(Debug)]
pub struct Module {
    pub name: OsString,
    /// `None` for a copy in the executable, which is used where none are installed.
    pub directory: Option<PathBuf>,
    pub manifest: Result<Manifest, Obstacle>,
}

/// Every module of `host`, by name. One that is overridden comes just before its replacement.
pub fn all(host: &Tree) -> Vec<Module> {
    let mut directories_by_name: BTreeMap<OsString, Vec<Option<PathBuf>>> = BTreeMap::new();
    if host.metadata(PACKAGED_MODULES).is_err() {
        directories_by_name.extend(shipped::names().map(|name| (name.into(), vec![None])));
    }
    for parent in [PACKAGED_MODULES, USR_LOCAL_MODULES, ETC_MODULES] {
        for name in host.names_in(parent).into_iter().filter(|name| !is_backup(name)) {
            let directory = Path::new(parent).join(&name);
            directories_by_name.entry(name).or_default().push(Some(directory));
        }
    }
    let mut modules = Vec::new();
    for (name, directories) in directories_by_name {
        let winner = directories.last().cloned().flatten();
        let mask = winner.as_ref().filter(|winner| host.is_mask(winner));
        for directory in directories.iter().cloned() {
            let manifest = match (mask, &winner) {
                (Some(_), _) if directory == winner && directories.len() > 1 => continue,
                (Some(mask), _) => Err(Obstacle::Skipped(format!("masked by {}", show(mask)))),
                (_, Some(winner)) if directory.as_ref() != Some(winner) => {
                    Err(Obstacle::Skipped(format!("overridden by {}", show(winner))))
                }
                (_, Some(winner)) => read(host, winner).map_err(Obstacle::from),
                (_, None) => read_embedded(&show(&name)).map_err(Obstacle::from),
            };
            modules.push(Module { name: name.clone(), directory, manifest });
        }
    }
    modules
}

pub fn is_masked(host: &Tree, name: &str) -> bool {
    host.is_mask(Path::new(ETC_MODULES).join(name))
}

/// The manifest of the module in `directory`, if the module is whole and only root can change it.
pub fn read(tree: &Tree, directory: &Path) -> Result<Manifest> {
    ensure!(
        tree.metadata(tree.trusted(directory)?)?.is_dir(),
        "{} is not a directory",
        show(directory)
    );
    let (manifest, run) = (directory.join(MANIFEST), directory.join(RUN));
    let real_path = tree.join(tree.trusted(&manifest)?);
    let metadata = fs::metadata(&real_path)?;
    ensure!(metadata.is_file(), "{} is not a regular file", show(&manifest));
    ensure!(
        metadata.len() <= MAX_MANIFEST_BYTES,
        "{} is larger than the limit of {} KiB",
        show(&manifest),
        MAX_MANIFEST_BYTES >> 10
    );
    let parsed =
        Manifest::parse(&manifest, &fs::read(real_path).with_context(|| show(&manifest))?)?;
    ensure!(tree.is_executable(tree.trusted(&run)?), "{} is not executable", show(&run));
    let mut start = Vec::new();
    File::open(tree.real_path(&run)?)?.take(256).read_to_end(&mut start)?;
    check_format(&start).with_context(|| show(&run))?;
    for name in tree.all_names_in(directory)? {
        if tree.exists(directory.join(&name)) {
            tree.trusted(directory.join(name))?;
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
            let found = Some(system.glob(pattern)).filter(|found| !found.is_empty());
            let missing = || Obstacle::Refused(format!("its file {} is missing", show(pattern)));
            files.extend(found.ok_or_else(missing)?);
        }
        for path in programs.iter().chain(&files) {
            system.trusted(path)?;
        }
        let optional = manifest.optional_files.iter().flat_map(|pattern| system.glob(pattern));
        let named = manifest.program_settings.iter().flat_map(|it| named_programs(system, it));
        Ok(Needs { programs, files, optional_files: optional.chain(named).collect() })
    }
}

/// The installed programs that a tool's own file names. The tool itself says what is wrong with that.
fn named_programs(system: &Tree, setting: &ProgramSetting) -> Vec<PathBuf> {
    let read = |file: &PathBuf| {
        let real_path = system.join(system.trusted(file).ok()?);
        let metadata = fs::metadata(&real_path).ok()?;
        (metadata.is_file() && metadata.len() <= MAX_MANIFEST_BYTES)
            .then(|| fs::read(real_path).ok())?
    };
    let contents: Vec<Vec<u8>> = setting.files.iter().filter_map(read).collect();
    let names = contents.iter().flat_map(|content| setting.values(content));
    names.filter_map(|name| find_program(system, name)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn the_embedded_modules_are_used_until_some_are_installed() {
        let host = Fixture::new();
        let names = |host: &Tree| all(host).iter().map(Module::hook_name).collect::<Vec<_>>();
        assert_eq!(
            names(&host),
            ["60-iscsi", "30-mdmon", "90-nut", "10-plymouth", "80-usb-disks", "10-zfs"]
        );
        host.module(&format!("{PACKAGED_MODULES}/only"), "phase = last");
        assert_eq!(names(&host), ["50-only"]);
    }
}
