//! The other units that fill or empty /run/initramfs.
//!
//! A drop-in empties their own commands. Masked, they would no longer order other units, and would not
//! be active when we stop. It is written once pivotdown.service has started, and in /run, so that
//! whatever keeps that unit from starting leaves the others as they are.

use super::systemctl::{CONFLICTING, CONFLICTS, DRACUT, RESTORE, Unit, systemctl};
use super::{drop_ins, overridden};
use crate::fs::Tree;
use crate::fs::paths::SHUTDOWN_ROOT;
use crate::shutdown_root;
use anyhow::Result;

const DROP_IN: &str = include_str!("../../../packaging/systemd/disable-conflicting.conf");

/// Whether systemd has loaded our drop-in for this unit.
pub fn is_disabled(unit: &Unit) -> bool {
    unit.get("DropInPaths").contains(drop_ins::NAME)
}

/// `pivotdown conflicts --disable`. Returns a sentence if it has changed anything.
pub fn disable() -> Result<Option<String>> {
    let units = Unit::show(&[&[RESTORE, CONFLICTS][..], &CONFLICTING].concat())?;
    let is_ready = |unit: &Unit| {
        unit.has_stop_command() && matches!(unit.get("ActiveState"), "active" | "activating")
    };
    let (ours, theirs): (Vec<_>, Vec<_>) =
        units.iter().partition(|unit| [RESTORE, CONFLICTS].contains(&unit.name()));
    if !ours.into_iter().all(is_ready) {
        return Ok(None);
    }
    // For all of them, since a package may bring one later.
    for unit in CONFLICTING {
        let unconditional = if unit == DRACUT { "\n[Unit]\nConditionPathExists=\n" } else { "" };
        let added: String = overridden::added_commands(&Tree::host(), unit)
            .iter()
            .map(|it| format!("{it}\n"))
            .collect();
        drop_ins::write(&[unit], &format!("{DROP_IN}{added}{unconditional}"))?;
    }
    let acting = theirs.iter().filter(|unit| {
        unit.is_loaded() && (!is_disabled(unit) || unit.get("NeedDaemonReload") == "yes")
    });
    let acting: Vec<_> = acting.map(|unit| unit.name()).collect();
    if acting.is_empty() {
        return Ok(None);
    }
    systemctl(&["daemon-reload"])?;
    // Its condition fails if /run/initramfs was filled before it started, by an image with the stage
    // or before a soft reboot. It orders other units only while it is active.
    let was_skipped = |unit: &&Unit| {
        unit.name() == DRACUT && !unit.is_active() && !unit.get("WantedBy").is_empty()
    };
    if acting.contains(&DRACUT) && theirs.iter().any(was_skipped) {
        systemctl(&["start", "--no-block", DRACUT])?;
    }
    Ok(Some(format!("disabled {} while {RESTORE} is active", acting.join(", "))))
}

/// `pivotdown conflicts --enable`, which runs once pivotdown.service has stopped, or should have.
pub fn enable() -> Result<()> {
    if !drop_ins::remove(&CONFLICTING)? {
        return Ok(());
    }
    // In one call, since every shutdown waits for this.
    let mut units = Unit::show(&[RESTORE, "shutdown.target"])?;
    let is_shutting_down =
        units.pop().is_some_and(|it| it.is_active() || !it.get("Job").is_empty());
    let has_restored = units.iter().all(Unit::has_stop_command);
    if has_restored && is_shutting_down {
        // With no reload they stay disabled for this shutdown, and not beyond a soft reboot.
        return Ok(());
    }
    systemctl(&["daemon-reload"])?;
    // dracut's restore overwrites no newer file, and the others leave a root that they find.
    let is_switched_off = units.iter().any(|unit| unit.get("UnitFileState") == "disabled");
    if !has_restored || is_switched_off {
        shutdown_root::clear(SHUTDOWN_ROOT.as_ref())?;
    }
    Ok(())
}
