//! Whether what was installed will act at the next shutdown. Changes nothing.

use super::edit::is_intact;
use super::record::{Record, Setup};
use super::root::Root;
use super::scripts;
use super::systemd::{DROP_IN, ENGINE, RESTORE, RIVALS, Unit};
use crate::inits::{self, Init};
use anyhow::Result;

#[derive(Debug)]
pub struct Status {
    /// `None` if PID 1 is no init that we know.
    pub init: Option<Init>,
    /// Whether the engine is installed.
    pub engine: bool,
    /// Empty when everything is in force.
    pub faults: Vec<Fault>,
}

#[derive(Debug)]
pub struct Fault {
    /// "pivotdown.service is not active"
    pub problem: String,
    /// The command that mends it.
    pub remedy: String,
}

/// Needs no privileges.
pub fn status() -> Result<Status> {
    let root = Root::open(None)?;
    let record = Record::read(&root)?;
    let engine = record.as_ref().is_some_and(|record| record.setup.engine);
    let init = inits::running();
    let remedy = match init {
        Ok(Init::Systemd) => "pivotdown install",
        _ => "pivotdown install --engine",
    };
    let mut status = Status { init: init.as_ref().ok().copied(), engine, faults: Vec::new() };
    let mut problems = Vec::new();
    match (&init, &record) {
        (Err(unknown), _) => problems.push(unknown.to_string()),
        (Ok(_), None) => problems.push("pivotdown is not installed".into()),
        (Ok(init), Some(Record { setup, .. })) if *init != setup.init => {
            problems.push(format!("pivotdown is set up for {}, but {init} is running", setup.init));
        }
        (Ok(init), Some(record)) => {
            let executable = &record.setup.executable;
            problems.extend((!root.has(executable)).then(|| format!("{executable} is missing")));
            if *init == Init::Systemd {
                status.faults = unit_faults(&record.setup)?;
            } else {
                let changed = record.entries.iter().filter(|entry| !is_intact(&root, entry));
                problems.extend(changed.map(|entry| format!("{} is gone or changed", entry.path)));
                if scripts::registration_due(&root, record).is_some() {
                    problems.push("/etc/rc0.d has no link to the engine's script".into());
                }
            }
        }
    }
    let faults = problems.into_iter().map(|problem| Fault { problem, remedy: remedy.into() });
    status.faults.extend(faults);
    Ok(status)
}

fn unit_faults(setup: &Setup) -> Result<Vec<Fault>> {
    let ours: &[&str] = if setup.engine { &[RESTORE, ENGINE] } else { &[RESTORE] };
    let judge = |unit: &Unit| {
        let name = unit.name();
        let mut remedy = "pivotdown install".to_owned();
        let problem = if !ours.contains(&name) {
            let stands_down = unit.get("DropInPaths").contains(DROP_IN);
            (unit.get("LoadState") == "loaded" && !stands_down)
                .then_some("also writes to /run/initramfs")?
        } else if unit.get("LoadState") == "masked" {
            remedy = format!("systemctl unmask {name} && {remedy}");
            "is masked"
        } else if !unit.is_active() {
            "is not active, so it will not run at shutdown"
        } else if !unit.get("ExecStop").contains("pivotdown") {
            remedy = format!("systemctl revert {name} && {remedy}");
            "does not run pivotdown when it stops"
        } else {
            (unit.get("UnitFileState") == "disabled")
                .then_some("will not start at the next boot")?
        };
        Some(Fault { problem: format!("{name} {problem}"), remedy })
    };
    Ok(Unit::show(&[ours, &RIVALS[..]].concat())?.iter().filter_map(judge).collect())
}
