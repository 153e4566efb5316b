//! The units, and telling a running systemd about them.

use super::edit::Item;
use super::record::Setup;
use super::root::Root;
use super::{PACKAGED_EXECUTABLE, embedded, is_packaged, tool};
use crate::ramfs;
use anyhow::{Context, Result};
use std::fs;

const FOLDER: &str = "/etc/systemd/system";
pub const RESTORE: &str = "pivotdown.service";
pub const ENGINE: &str = "pivotdown-engine.service";
const GUARD: &str = "pivotdown-guard.service";
const COLLECT: &str = "pivotdown-collect.service";

const UNITS: [(&str, &str); 4] = [
    (RESTORE, include_str!("../../packaging/systemd/pivotdown.service")),
    (GUARD, include_str!("../../packaging/systemd/pivotdown-guard.service")),
    (COLLECT, include_str!("../../packaging/systemd/pivotdown-collect.service")),
    (ENGINE, include_str!("../../packaging/systemd/pivotdown-engine.service")),
];

/// The other units that fill or empty `/run/initramfs`. They are emptied by a drop-in, not masked:
/// so they stay active, keep others in order, and have their job back the moment it is removed.
pub const RIVALS: [&str; 5] = [
    "dracut-shutdown.service",
    "dracut-shutdown-onfailure.service",
    "finalrd.service",
    "mkinitcpio-generate-shutdown-ramfs.service",
    "mdadm-shutdown.service",
];
const STAND_DOWN: &str = include_str!("../../packaging/systemd/stand-down.conf");
/// Drop-ins apply in name order, and this one must have the last word.
pub const DROP_IN: &str = "zz-pivotdown.conf";

pub fn items(root: &Root, setup: &Setup) -> Vec<Item> {
    let mut items = Vec::new();
    let packaged = packaged_units(root).filter(|_| is_packaged(root, setup));
    for (name, text) in UNITS.into_iter().filter(|(name, _)| setup.engine || *name != ENGINE) {
        if packaged.is_none() {
            items.push(Item::file(format!("{FOLDER}/{name}"), embedded(text, setup), 0o644));
        }
        if name != GUARD {
            let unit = format!("{}/{name}", packaged.unwrap_or(FOLDER));
            items.push(Item::link(format!("{FOLDER}/sysinit.target.wants/{name}"), &unit));
        }
    }
    for rival in RIVALS {
        let mut text = STAND_DOWN.to_owned();
        if rival == RIVALS[0] {
            text +=
                "\n# It has to be active to keep that place, even if the initramfs has armed.\n";
            text += "[Unit]\nConditionPathExists=\n";
        }
        items.push(Item::file(format!("{FOLDER}/{rival}.d/{DROP_IN}"), text, 0o644));
    }
    items
}

/// The folder in which a package has put the units, which run [`PACKAGED_EXECUTABLE`].
pub fn packaged_units(root: &Root) -> Option<&'static str> {
    ["/usr/lib/systemd/system", "/lib/systemd/system"]
        .into_iter()
        .find(|folder| root.has(format!("{folder}/{RESTORE}")) && root.has(PACKAGED_EXECUTABLE))
}

/// Makes the running systemd follow the files, which now are those of `setup`, or of none.
pub fn follow(setup: Option<&Setup>, files_changed: bool, changes: &mut Vec<String>) -> Result<()> {
    let wanted: &[&str] = match setup {
        None => &[],
        Some(Setup { engine: false, .. }) => &[RESTORE],
        Some(Setup { engine: true, .. }) => &[RESTORE, ENGINE],
    };
    let units = Unit::show(&[RESTORE, ENGINE, COLLECT])?;
    let is_wanted = |unit: &Unit| wanted.contains(&unit.name());
    let to_stop: Vec<_> = (units.iter())
        .filter(|unit| unit.is_active() && !is_wanted(unit))
        .map(Unit::name)
        .filter(|&name| name != COLLECT || setup.is_none())
        .collect();
    let to_start: Vec<_> =
        units.iter().filter(|unit| !unit.is_active() && is_wanted(unit)).map(Unit::name).collect();

    if !to_stop.is_empty() {
        stop_without_acting(&to_stop)?;
        changes.push(format!("stopped {}", to_stop.join(", ")));
    }
    if files_changed || !to_stop.is_empty() || !to_start.is_empty() {
        systemctl(&["daemon-reload"])?;
    }
    if !to_start.is_empty() {
        systemctl(&[&["start"], &to_start[..]].concat())?;
        changes.push(format!("started {}", to_start.join(", ")));
    }
    match setup {
        // After an upgrade the armed root still holds the release before.
        Some(_) if !to_start.contains(&RESTORE) => _ = ramfs::arm()?,
        Some(_) => {}
        // dracut overwrites no newer file, so what we armed would outlive its restore.
        None => ramfs::clear(ramfs::SHUTDOWN_ROOT.as_ref())?,
    }
    Ok(())
}

/// Our units do their work when they stop, and a package's are still there while it is removed.
fn stop_without_acting(units: &[&str]) -> Result<()> {
    let folders: Vec<_> =
        units.iter().map(|unit| format!("/run/systemd/system/{unit}.d")).collect();
    let disable = |folder: &String| {
        let text = "[Unit]\nRefuseManualStop=no\n[Service]\nExecStop=\n";
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(format!("{folder}/{DROP_IN}"), text))
            .with_context(|| format!("cannot write in {folder}"))
    };
    let stopped = (folders.iter().try_for_each(disable))
        .and_then(|()| systemctl(&["daemon-reload"]))
        .and_then(|_| systemctl(&[&["stop"], units].concat()));
    for folder in folders {
        let _ = fs::remove_file(format!("{folder}/{DROP_IN}"));
        let _ = fs::remove_dir(folder);
    }
    stopped.map(drop)
}

/// A unit as the running systemd sees it.
pub struct Unit(String);

impl Unit {
    pub fn show(names: &[&str]) -> Result<Vec<Self>> {
        let properties = "--property=Id,LoadState,ActiveState,UnitFileState,DropInPaths,ExecStop";
        let text = systemctl(&[&["show", properties], names].concat())?;
        Ok(text.split("\n\n").map(|properties| Self(properties.into())).collect())
    }

    pub fn get(&self, property: &str) -> &str {
        let mut lines = self.0.lines();
        lines.find_map(|line| line.strip_prefix(property)?.strip_prefix('=')).unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.get("Id")
    }

    pub fn is_active(&self) -> bool {
        self.get("ActiveState") == "active"
    }
}

fn systemctl(arguments: &[&str]) -> Result<String> {
    tool("systemctl", arguments)
}
