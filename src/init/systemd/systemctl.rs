//! Our units' names, and what the running systemd says about a unit.

use crate::init::common::control::run_tool;
use anyhow::Result;

pub const RESTORE: &str = "pivotdown.service";
pub const ENGINE: &str = "pivotdown-engine.service";
pub const EMERGENCY: &str = "pivotdown-emergency.service";
pub const GUARD: &str = "pivotdown-guard.service";
pub const COLLECT: &str = "pivotdown-collect.service";
pub const TIMELINE: &str = "pivotdown-timeline.service";
pub const CONFLICTS: &str = "pivotdown-conflicts.service";

pub const DRACUT: &str = "dracut-shutdown.service";
pub const MKINITCPIO: &str = "mkinitcpio-generate-shutdown-ramfs.service";
/// The other units that fill or empty /run/initramfs.
pub const CONFLICTING: [&str; 5] = [
    DRACUT,
    "dracut-shutdown-onfailure.service",
    "finalrd.service",
    MKINITCPIO,
    "mdadm-shutdown.service",
];

const PROPERTIES: &str = "--property=Id,LoadState,ActiveState,UnitFileState,FragmentPath,\
                          DropInPaths,NeedDaemonReload,WantedBy,ExecStop,Job";

/// The properties of a unit, as `systemctl show` prints them.
pub struct Unit(String);

impl Unit {
    pub fn show(names: &[&str]) -> Result<Vec<Self>> {
        let text = systemctl(&[&["show", PROPERTIES], names].concat())?;
        Ok(text.split("\n\n").map(|properties| Self(properties.into())).collect())
    }

    /// A property that has a list of commands is printed once for each.
    pub fn all<'a>(&'a self, property: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.lines().filter_map(move |line| line.strip_prefix(property)?.strip_prefix('='))
    }

    pub fn get<'a>(&'a self, property: &'a str) -> &'a str {
        self.all(property).next().unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.get("Id")
    }

    pub fn is_active(&self) -> bool {
        self.get("ActiveState") == "active"
    }

    pub fn is_loaded(&self) -> bool {
        self.get("LoadState") == "loaded"
    }

    pub fn has_stop_command(&self) -> bool {
        self.is_loaded() && !self.get("ExecStop").is_empty()
    }
}

pub fn systemctl(arguments: &[&str]) -> Result<String> {
    run_tool("systemctl", arguments)
}
