//! Finds a process's cgroup, and moves it out of its service's, where the service manager would kill it.

use super::path_of;
use super::sysfs::{attribute, text_attribute, try_set};
use std::path::{Path, PathBuf};

/// The cgroups that no service owns: in the unified hierarchy, and in those by which systemd and
/// OpenRC track services beside cgroup v1. A container's root cgroup may take no process, so its
/// init's comes first and the root, if it does, wins.
const UNOWNED_CGROUPS: [&str; 5] = ["init.scope", ".", "unified", "systemd", "openrc"];

/// The directory of the process's cgroup in the unified hierarchy.
pub fn of(pid: i32) -> Option<PathBuf> {
    let lines = attribute(format!("/proc/{pid}/cgroup"))?;
    let path = lines.split(|&byte| byte == b'\n').find_map(|line| line.strip_prefix(b"0::/"))?;
    Some(Path::new("/sys/fs/cgroup").join(path_of(path)))
}

/// By its own `cgroup.freeze` or an ancestor's. SIGKILL still ends its processes.
pub fn is_frozen(directory: &Path) -> bool {
    let events = text_attribute(directory.join("cgroup.events")).unwrap_or_default();
    events.lines().any(|line| line == "frozen 1")
}

pub fn leave() {
    move_out(std::process::id());
}

pub fn move_out(pid: u32) {
    for cgroup in UNOWNED_CGROUPS {
        try_set(format!("/sys/fs/cgroup/{cgroup}/cgroup.procs"), &pid.to_string());
    }
}
