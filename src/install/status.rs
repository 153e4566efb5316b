//! Whether what was installed will act at the next shutdown. Changes nothing.

use super::record::Installation;
use super::survey::Survey;
use super::{disk, executable, items};
use crate::fs::Tree;
use crate::init::{self, Fault, INSTALL, Init, Setup};
use anyhow::Result;

#[derive(Debug)]
pub struct Status {
    /// `None` if PID 1 is no init that we know.
    pub init: Option<&'static dyn Init>,
    /// Whether the engine is installed.
    pub engine: bool,
    /// Empty when everything is active.
    pub faults: Vec<Fault>,
    /// Other people's commands and hooks that do not run while we are active, a sentence each.
    pub overridden: Vec<String>,
}

/// Needs no privileges.
pub fn status() -> Result<Status> {
    status_of(&Tree::host(), init::running())
}

fn status_of(root: &Tree, running: Result<&'static dyn Init>) -> Result<Status> {
    let init = running.as_ref().ok().copied();
    let mut status = Status { init, engine: false, faults: Vec::new(), overridden: Vec::new() };
    let survey = Survey::of(root, init);
    let installed = survey.as_ref().ok().and_then(Survey::installation);
    status.engine = installed.is_some_and(|it| it.setup.engine);
    let (running, survey) = match (&running, &survey) {
        (Ok(running), Ok(survey)) => (*running, survey),
        // `install` would fail for the same reason.
        (Err(cause), _) | (_, Err(cause)) => {
            status.faults.push(Fault { problem: format!("{cause:#}"), remedy: String::new() });
            return Ok(status);
        }
    };
    let remedy = install_command(root, running, installed.map(|it| &it.setup));
    let fault = |problem| Fault { problem, remedy: remedy.clone() };
    match installed {
        None => status.faults.push(fault("pivotdown is not installed".into())),
        Some(Installation { init, .. }) if *init != running => {
            let problem = format!("pivotdown is set up for {init}, but {running} is running");
            status.faults.push(fault(problem));
        }
        Some(Installation { setup, .. }) => {
            let entries = survey.record.iter().flat_map(|record| &record.entries);
            let changed = entries.filter(|it| !disk::is_intact(root, &survey.own_lines, it));
            let changed = changed.map(|it| fault(format!("{} is gone or changed", it.path)));
            status.faults = running.faults(setup, changed.collect())?;
            if !root.exists(&setup.executable) {
                status.faults.push(fault(format!("{} is missing", setup.executable)));
            }
            status.overridden = running.overridden(root);
        }
    }
    Ok(status)
}

/// The `install` with the fewest options that can set `init` up; empty if none can.
fn install_command(root: &Tree, init: &'static dyn Init, installed: Option<&Setup>) -> String {
    let options = [
        ("", false, false),
        (" --engine", true, false),
        (" --engine --shutdown-command", true, true),
    ];
    let works = |&(_, engine, shutdown_command): &(_, bool, bool)| {
        let mut setup = installed.cloned().unwrap_or_default();
        setup.executable = executable::choose(root).into();
        setup.engine |= engine;
        setup.shutdown_command |= shutdown_command;
        items::all(root, &Installation { init, setup }, false).is_ok()
    };
    options.into_iter().find(works).map(|it| format!("{INSTALL}{}", it.0)).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::install::record;

    fn remedies(root: &Tree, name: &str) -> Vec<String> {
        let running = init::by_name(name).ok_or_else(|| anyhow::anyhow!("no init that we know"));
        status_of(root, running).unwrap().faults.into_iter().map(|it| it.remedy).collect()
    }

    #[test]
    fn advises_only_an_install_that_works() {
        let root = Fixture::new();
        for (init, remedy) in [
            ("tini", ""),
            ("s6", ""),
            ("busybox", ""),
            ("systemd", "pivotdown install"),
            ("openrc", "pivotdown install --engine"),
            ("dinit", "pivotdown install --engine --shutdown-command"),
        ] {
            assert_eq!(remedies(&root, init), [remedy], "{init}");
        }
        root.put("/etc/inittab", "");
        assert_eq!(remedies(&root, "busybox"), ["pivotdown install --engine"]);
        root.put(record::PATH, r#"{"version": 99}"#);
        assert_eq!(remedies(&root, "systemd"), [""]);
    }

    #[test]
    fn a_repair_does_not_add_the_engine() {
        let root = Fixture::new();
        root.link("/sbin/shutdown", "/usr/bin/pivotdown").put("/etc/inittab", "");
        assert_eq!(remedies(&root, "busybox"), ["pivotdown install"]);
    }
}
