//! Lets the waiting process outlive its caller, and the caller's session or service.

use crate::fs::{cgroup, sysfs};
use crate::sys::process::{close_if_inherited, fork};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, bail};
use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout, pipe2, setsid};
use std::env;
use std::fs::{self, File};
use std::io::{Read, Write};

/// Any other answer of the child is the text of an error.
const SUCCESS: &str = "\0";

/// The process that the caller started. It waits until it is released, or has the outcome.
pub struct Parent(Option<File>);

impl Parent {
    /// For a wait in the foreground.
    pub fn none() -> Self {
        Self(None)
    }

    pub fn is_waiting(&self) -> bool {
        self.0.is_some()
    }

    /// Lets it exit with success. A caller that reads our output waits until that is closed too.
    pub fn release(&mut self) {
        if self.is_waiting() {
            redirect_to_null().tolerate("close the standard streams");
            // The working directory would keep its file system busy.
            env::set_current_dir("/").tolerate("leave the working directory");
            self.answer(SUCCESS);
        }
    }

    fn answer(&mut self, text: &str) {
        if let Some(mut pipe) = self.0.take() {
            pipe.write_all(text.as_bytes()).tolerate("answer the parent process");
        }
    }
}

/// Runs `work` in a child with a session of its own, and returns when that ends or releases us.
pub fn run(work: impl FnOnce(&mut Parent) -> Result<()>) -> Result<()> {
    let (reader, writer) = pipe2(OFlag::O_CLOEXEC).context("cannot make a pipe")?;
    // The closure owns the writing end, so this process has closed it by the time that it reads.
    fork(move || {
        setsid().tolerate("start a session");
        // They may be the caller's pipes, or hold a package manager's lock.
        let descriptors: Vec<i32> = (sysfs::names_in("/proc/self/fd"))
            .filter_map(|name| name.to_str()?.parse().ok())
            .collect();
        descriptors.into_iter().for_each(close_if_inherited);
        let mut parent = Parent(Some(writer.into()));
        match work(&mut parent) {
            Ok(()) => parent.answer(SUCCESS),
            Err(error) => parent.answer(&format!("{error:#}")),
        }
    })
    .context("cannot start the process that waits")?;
    let mut answer = String::new();
    File::from(reader).read_to_string(&mut answer).context("cannot hear the waiting process")?;
    match answer.as_str() {
        SUCCESS => Ok(()),
        "" => bail!("the waiting process died, so no shutdown is pending"),
        error => bail!("{error}"),
    }
}

fn redirect_to_null() -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null")?;
    Ok(dup2_stdin(&null).and(dup2_stdout(&null)).and(dup2_stderr(&null))?)
}

/// With `KillUserProcesses=`, logind kills a session's cgroup at logout. Only root can leave that.
pub fn leave_login_session() {
    let is_session = |line: &str| line.starts_with("0::/user.slice/") && line.contains("/session-");
    if own_cgroups().lines().any(is_session) {
        leave_cgroup();
    }
}

/// A service manager kills what is left in a service's cgroup when its main process exits, as
/// dnf-automatic's does right after it has called us. Returns the service if we are still in one.
pub fn leave_cgroup() -> Option<String> {
    cgroup::leave();
    service_in(&own_cgroups()).map(str::to_owned)
}

fn own_cgroups() -> String {
    fs::read_to_string("/proc/self/cgroup").unwrap_or_default()
}

fn service_in(cgroups: &str) -> Option<&str> {
    let is_systemds = |line: &&str| line.starts_with("0::") || line.contains(":name=systemd:");
    let mut names = cgroups.lines().filter(is_systemds).filter_map(|line| line.rsplit('/').next());
    names.find(|name| name.ends_with(".service"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_cgroups_that_systemd_kills_name_a_service() {
        let cases = [
            ("0::/system.slice/a.service\n", Some("a.service")),
            ("1:name=systemd:/system.slice/a.service\n0::/\n", Some("a.service")),
            ("4:memory:/system.slice/a.service\n1:name=systemd:/\n0::/\n", None),
            ("0::/user.slice/user-1000.slice/user@1000.service/app.slice/terminal.scope\n", None),
        ];
        for (cgroups, expected) in cases {
            assert_eq!(service_in(cgroups), expected, "{cgroups}");
        }
    }
}
