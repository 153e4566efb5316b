//! dracut's hooks: shell fragments that are sourced with its library loaded.

use super::condition::{self, Condition, Moment};
use super::{Obstacle, Phase};
use crate::fs::Tree;
use crate::fs::paths::MDADM_DIRECTORY;
use crate::programs::SHELL;
use crate::text::show;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Of two hooks with one name, that in the later directory counts.
pub const DIRECTORIES: [&str; 4] =
    ["/lib/dracut/hooks", "/usr/lib/dracut/hooks", "/etc/dracut/hooks", "/var/lib/dracut/hooks"];

pub const PHASES: [Phase; 2] = [Phase::PreShutdown, Phase::Shutdown];

/// The built-in teardown does their work.
const BUILT_IN: [&str; 3] = ["20-multipath-shutdown.sh", "25-dm-shutdown.sh", "30-md-shutdown.sh"];

/// Every image with mdadm has this hook. It is skipped unless mdmon runs, so that no shell is copied
/// or started for it.
pub const MDMON_TAKEOVER: &str = "30-mdmon-pre-shutdown.sh";

/// Hooks are written for the inside of a function: they use `local` and `return`.
const SOURCE_IT: &str = r#"pivotdown_hook=$1 final=$2
set -- "$ACTION"
if [ -e /lib/dracut-lib.sh ]; then . /lib/dracut-lib.sh; fi
pivotdown_source() { . "$pivotdown_hook"; }
pivotdown_source "$final""#;

pub fn is_hook_name(name: &OsStr) -> bool {
    name.as_bytes().ends_with(b".sh") && !name.as_bytes().starts_with(b".")
}

/// The hooks of `phase` in `root`, by name.
pub fn find(root: &Tree, phase: Phase) -> BTreeMap<OsString, PathBuf> {
    let mut hooks = BTreeMap::new();
    for directory in DIRECTORIES.iter().filter(|_| PHASES.contains(&phase)) {
        let directory = Path::new(directory).join(phase.name());
        for name in root.names_in(&directory).into_iter().filter(|name| is_hook_name(name)) {
            hooks.insert(name.clone(), directory.join(name));
        }
    }
    hooks
}

/// Whether the hook at `path` in `root` is one, and only root can change it.
pub fn check_file(root: &Tree, path: &Path) -> Result<(), Obstacle> {
    if root.is_mask(path) {
        Err(Obstacle::Skipped("it is empty".into()))
    } else if root.metadata(root.trusted(path)?).is_ok_and(|metadata| metadata.is_file()) {
        Ok(())
    } else {
        Err(Obstacle::Refused(format!("{} is not a regular file", show(path))))
    }
}

/// Whether the hook has work left that nothing of ours does.
pub fn check_name(name: &str, system: &Tree, has_mdmon_module: bool) -> Result<(), Obstacle> {
    match name {
        _ if BUILT_IN.contains(&name) => {
            Err(Obstacle::Skipped("the built-in teardown takes its place".into()))
        }
        MDMON_TAKEOVER if has_mdmon_module => {
            Err(Obstacle::Skipped("the mdmon module takes its place".into()))
        }
        MDMON_TAKEOVER => {
            let monitored = Condition::Exists(vec![Path::new(MDADM_DIRECTORY).join("md*.sock")]);
            condition::check(&[monitored], system, Moment::Stage)
        }
        _ => Ok(()),
    }
}

pub fn command(hook: &Path, is_final: bool) -> Command {
    let mut command = Command::new(SHELL);
    command.arg0("sh").args(["-c", SOURCE_IT, "/shutdown"]).arg(hook);
    command.arg(if is_final { "final" } else { "" }).current_dir("/");
    command
}
