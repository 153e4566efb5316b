//! systemd. It pivots by itself, so it only needs the units that run `restore`. For the engine, one
//! more unit bind-mounts us over systemd-shutdown when it stops.

pub mod conflicts;
mod drop_ins;
mod overridden;
mod stopping;
mod systemctl;

use super::common::control;
use super::common::handover::bind_engine_over;
use super::common::package::{self, with_executable};
use super::interface::{Init, Request, StopLimits};
use super::process_1::Process1;
use super::setup::{Account, Fault, INSTALL, Item, Setup};
use super::shutdown_kind::ShutdownKind;
use crate::action::Action;
use crate::fs::Tree;
use crate::fs::mount::{self, UnmountFlags};
use crate::fs::paths::{SHUTDOWN_ROOT, SYSTEMD_RUNTIME_UNITS};
use crate::shutdown_root;
use crate::storage::mountinfo;
use crate::sys::process;
use crate::text::show;
use anyhow::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use systemctl::{
    COLLECT, CONFLICTING, CONFLICTS, EMERGENCY, ENGINE, GUARD, RESTORE, TIMELINE, Unit, systemctl,
};

const UNIT_DIRECTORY: &str = "/etc/systemd/system";
const UNITS: [(&str, &str); 7] = [
    (EMERGENCY, include_str!("../../packaging/systemd/pivotdown-emergency.service")),
    (TIMELINE, include_str!("../../packaging/systemd/pivotdown-timeline.service")),
    (GUARD, include_str!("../../packaging/systemd/pivotdown-guard.service")),
    (CONFLICTS, include_str!("../../packaging/systemd/pivotdown-conflicts.service")),
    (RESTORE, include_str!("../../packaging/systemd/pivotdown.service")),
    (COLLECT, include_str!("../../packaging/systemd/pivotdown-collect.service")),
    (ENGINE, include_str!("../../packaging/systemd/pivotdown-engine.service")),
];
/// The units that stay active once they have started.
const LASTING_UNITS: [&str; 5] = [RESTORE, ENGINE, COLLECT, CONFLICTS, TIMELINE];

/// It has the name of a package's, and so takes its place.
const PRESET_PATH: &str = "/etc/systemd/system-preset/90-pivotdown.preset";
const PRESET: &str = include_str!("../../packaging/systemd/90-pivotdown.preset");

pub struct Systemd;

impl Init for Systemd {
    fn name(&self) -> &'static str {
        "systemd"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name == b"systemd"
    }

    /// As sd_booted(3). Without that directory, a systemd runs some other root than ours.
    fn is_running(&self, process: &Process1) -> bool {
        process.root.metadata(SYSTEMD_RUNTIME_UNITS).is_ok_and(|it| it.is_dir())
    }

    fn control_commands(&self) -> &'static [&'static str] {
        &["systemctl"]
    }

    fn request(&self, request: &Request) -> Result<()> {
        let mut systemctl = Command::new(request.command);
        if request.kind == ShutdownKind::Powercycle {
            systemctl.env("SYSTEMCTL_SKIP_AUTO_KEXEC", "1");
            systemctl.env("SYSTEMCTL_SKIP_AUTO_SOFT_REBOOT", "1");
        }
        systemctl.args(request.no_wall.then_some("--no-wall")).arg(request.kind.action().verb());
        control::run(&mut systemctl)
    }

    fn pivots_by_itself(&self) -> bool {
        true
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        let packaged =
            package::unit_directory(root).filter(|_| setup.executable == package::EXECUTABLE);
        for (name, text) in UNITS.into_iter().filter(|(name, _)| setup.engine || *name != ENGINE) {
            let unit = format!("{}/{name}", packaged.unwrap_or(UNIT_DIRECTORY));
            if packaged.is_none() {
                items.push(Item::file(&unit, with_executable(text, setup), 0o644));
            }
            if ![GUARD, CONFLICTS, TIMELINE, EMERGENCY].contains(&name) {
                let link = format!("{UNIT_DIRECTORY}/sysinit.target.wants/{name}");
                items.push(Item::link(link, &unit).enabling());
            }
        }
        // An image's first boot applies the presets, which otherwise switch all on, or all off.
        if setup.engine {
            items.push(Item::file(
                PRESET_PATH,
                PRESET.replace(&format!("disable {ENGINE}"), &format!("enable {ENGINE}")),
                0o644,
            ));
        } else if packaged.is_none() {
            items.push(Item::file(PRESET_PATH, PRESET, 0o644));
        }
        Ok(items)
    }

    fn former_paths(&self) -> Vec<String> {
        CONFLICTING.map(|unit| format!("{UNIT_DIRECTORY}/{unit}.d/{}", drop_ins::NAME)).into()
    }

    fn stop(&self, rest: Option<&Setup>, may_stop: bool, account: &mut Account) -> Result<()> {
        let is_unwanted = |name| rest.is_none_or(|setup| name == ENGINE && !setup.engine);
        let units = Unit::show(&LASTING_UNITS)?;
        let active = units.iter().filter(|unit| may_stop && unit.is_active()).map(Unit::name);
        let to_stop: Vec<_> = active.filter(|&name| is_unwanted(name)).collect();
        if rest.is_none() && may_stop && Unit::show(&[EMERGENCY])?.iter().any(Unit::is_active) {
            systemctl(&["disable", "--now", EMERGENCY])?;
            account.changes.push(format!("stopped {EMERGENCY}"));
        }
        if rest.is_none() && drop_ins::remove(&CONFLICTING)? {
            account.changes.push("re-enabled the conflicting units".into());
        }
        if !to_stop.is_empty() {
            stop_without_exec_stop(&to_stop)?;
            account.changes.push(format!("stopped {}", to_stop.join(", ")));
        }
        // dracut's restore overwrites no newer file, so our stage would outlive it.
        rest.map_or_else(|| shutdown_root::clear(SHUTDOWN_ROOT.as_ref()), |_| Ok(()))
    }

    fn reload(&self, setup: Option<&Setup>, may_start: bool, account: &mut Account) -> Result<()> {
        // A run that was killed in `stop_without_exec_stop` has left them.
        let was_killed = drop_ins::remove(&LASTING_UNITS)?;
        let units = Unit::show(&LASTING_UNITS)?;
        let is_active = |name| units.iter().any(|unit| unit.name() == name && unit.is_active());
        let wanted = setup.filter(|_| may_start).map_or(&[][..], acting_units);
        let mut to_start: Vec<_> = wanted.iter().copied().filter(|&it| !is_active(it)).collect();
        let was_active = setup.is_some() && is_active(RESTORE);
        // The release before had no such unit.
        let is_missing = |it: &Unit| it.name() == CONFLICTS && !it.is_active() && !is_masked(it);
        let is_masked_itself = units.iter().any(|it| it.name() == RESTORE && is_masked(it));
        if was_active && !is_masked_itself && units.iter().any(is_missing) {
            to_start.push(CONFLICTS);
        }

        let is_stale = was_killed || units.iter().any(|it| it.get("NeedDaemonReload") == "yes");
        if is_stale || !account.changes.is_empty() || !to_start.is_empty() {
            systemctl(&["daemon-reload"])?;
        }
        if !to_start.is_empty() {
            systemctl(&[&["start"], &to_start[..]].concat())?;
            account.changes.push(format!("started {}", to_start.join(", ")));
        }
        if was_active {
            // After an upgrade, /run/initramfs still holds the release before.
            shutdown_root::arm()?;
            // And the listener runs from a file that is gone, which would keep the root writable.
            if Unit::show(&[EMERGENCY])?.iter().any(Unit::is_active) {
                systemctl(&["restart", EMERGENCY])?;
            }
            account.changes.extend(conflicts::disable()?);
        }
        Ok(())
    }

    /// A user may edit our units. What counts is what systemd makes of them.
    fn faults(&self, setup: &Setup, _: Vec<Fault>) -> Result<Vec<Fault>> {
        let units = Unit::show(&[&[RESTORE, ENGINE, CONFLICTS][..], &CONFLICTING].concat())?;
        let will_restore = units.iter().any(|unit| unit.name() == RESTORE && unit.is_active());
        Ok(units.iter().filter_map(|unit| fault(unit, setup, will_restore)).collect())
    }

    fn overridden(&self, root: &Tree) -> Vec<String> {
        overridden::list(root)
    }

    fn shutdown_under_way(&self) -> Option<Action> {
        stopping::action_under_way()
    }

    fn is_surely_running(&self) -> bool {
        stopping::is_surely_running()
    }

    fn end_in_engine(&self, is_wanted: bool) -> Result<()> {
        if is_wanted { self.hand_over() } else { undo_hand_over() }
    }

    fn skip_to_engine(&self, action: Action) -> Result<()> {
        if !is_mounted_over(&systemd_shutdown()?)? {
            self.hand_over()?;
        }
        // The "immediate" signals of systemd(1) need no bus, and no program from a disk.
        let number = match action {
            Action::Halt => 13,
            Action::Poweroff => 14,
            Action::Reboot => 15,
            Action::Kexec => 16,
        };
        process::send_realtime_signal_to_pid_1(number).context("cannot signal PID 1")
    }

    fn stop_limits(&self) -> Option<StopLimits> {
        stopping::limits()
    }

    fn hand_over(&self) -> Result<()> {
        undo_hand_over()?;
        bind_engine_over(&systemd_shutdown()?)
    }
}

/// `pivotdown handover --undo`: unmounts the engine from systemd-shutdown.
pub fn undo_hand_over() -> Result<()> {
    let path = systemd_shutdown()?;
    let count = mountinfo::read()?.iter().filter(|mount| mount.point == path).count();
    (0..count)
        .try_for_each(|_| mount::unmount(&path, UnmountFlags::DETACH))
        .with_context(|| format!("cannot unmount {}", show(&path)))
}

fn is_mounted_over(path: &Path) -> Result<bool> {
    Ok(mountinfo::read()?.iter().any(|mount| mount.point == path))
}

fn systemd_shutdown() -> Result<PathBuf> {
    ["/usr/lib/systemd/systemd-shutdown", "/lib/systemd/systemd-shutdown"]
        .into_iter()
        .find_map(|path| fs::canonicalize(path).ok())
        .context("cannot find systemd-shutdown")
}

/// The units that must be active, since they do their work in `ExecStop=`.
fn acting_units(setup: &Setup) -> &'static [&'static str] {
    if setup.engine { &[RESTORE, ENGINE] } else { &[RESTORE] }
}

/// A plain stop would run the restore, or mount the engine.
fn stop_without_exec_stop(units: &[&str]) -> Result<()> {
    // A unit with no command at all does not load.
    let text = "[Unit]\nRefuseManualStop=no\n[Service]\nExecStop=\nExecStop=/bin/true\n";
    let stopped = drop_ins::write(units, text)
        .and_then(|()| systemctl(&["daemon-reload"]))
        .and_then(|_| systemctl(&[&["stop"], units].concat()));
    stopped.and(drop_ins::remove(units)).map(drop)
}

fn is_masked(unit: &Unit) -> bool {
    unit.get("LoadState") == "masked"
}

fn fault(unit: &Unit, setup: &Setup, will_restore: bool) -> Option<Fault> {
    let name = unit.name();
    let after = |verb: &str| format!("systemctl {verb} {name} && {INSTALL}");
    let (problem, remedy) = if ![RESTORE, ENGINE, CONFLICTS].contains(&name) {
        (will_restore && unit.is_loaded() && !conflicts::is_disabled(unit))
            .then(|| ("also writes to /run/initramfs", INSTALL.into()))?
    } else if name == ENGINE && !setup.engine {
        let problem = "is enabled, but the engine was not installed";
        (unit.get("UnitFileState") == "enabled")
            .then(|| (problem, "pivotdown uninstall --engine".into()))?
    } else if is_masked(unit) {
        match unit.get("FragmentPath") {
            path if path.starts_with("/run/systemd/generator") => {
                ("is masked by a generator, or on the kernel command line", String::new())
            }
            _ if unit.get("UnitFileState") == "masked-runtime" => {
                ("is masked", after("unmask --runtime"))
            }
            _ => ("is masked", after("unmask")),
        }
    } else if name == CONFLICTS {
        return None;
    } else if !unit.is_active() {
        ("is not active, so it will not run at shutdown", INSTALL.into())
    } else if !unit.all("ExecStop").any(|command| command.contains("pivotdown")) {
        ("does not run pivotdown when it stops", after("revert"))
    } else {
        (unit.get("UnitFileState") == "disabled")
            .then(|| ("will not start at the next boot", INSTALL.into()))?
    };
    Some(Fault { problem: format!("{name} {problem}"), remedy })
}
