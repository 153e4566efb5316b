//! Moves a process out of its service's cgroup, where the service manager would kill it.

use super::sysfs::try_set;

/// The cgroups that no service owns: in the unified hierarchy, and in those by which systemd and
/// OpenRC track services beside cgroup v1. A container's root cgroup may take no process, so its
/// init's comes first and the root, if it does, wins.
const UNOWNED_CGROUPS: [&str; 5] = ["init.scope", ".", "unified", "systemd", "openrc"];

pub fn leave() {
    move_out(std::process::id());
}

pub fn move_out(pid: u32) {
    for cgroup in UNOWNED_CGROUPS {
        try_set(format!("/sys/fs/cgroup/{cgroup}/cgroup.procs"), &pid.to_string());
    }
}
