//! The steps by which an init is made to execute the engine.
//!
//! No init has a setting for it, but most can be made to execute some file. The engine is
//! bind-mounted over that file for this one shutdown, so nothing on disk changes. Where a step
//! fails, the init shuts the machine down as it would without us.

use crate::action::Action;
use crate::fs::mount::{self, MountFlags, UnmountFlags};
use crate::fs::paths::{
    ENGINE_AS_INIT, ENGINE_AS_SERVICE, OWN_EXECUTABLE, RUNTIME_DIRECTORY, VERB,
};
use crate::fs::{file_id, remove_if_present, run_file, selinux};
use crate::storage::probe::processes;
use crate::sys::clock::wait_until;
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, bail, ensure};
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{fs, thread};

const REEXEC_TIMEOUT: Duration = Duration::from_secs(20);
/// What systemd allows pivotdown.service.
const RESTORE_TIMEOUT: Duration = Duration::from_secs(90);

/// A command that runs this executable, even if an upgrade has replaced its file.
pub fn own_command(arguments: &[&str]) -> Command {
    let mut command = Command::new(OWN_EXECUTABLE);
    command.arg0("pivotdown").args(arguments);
    command
}

/// `restore` with a timeout and with `guard`, which under systemd the units provide.
pub fn restore_with_guard() -> Result<()> {
    let run = |arguments: &[&str]| -> Result<bool> {
        let mut child = own_command(arguments).stdout(Stdio::null()).spawn()?;
        let mut status = None;
        wait_until(RESTORE_TIMEOUT, || {
            status = child.try_wait().ok().flatten();
            status.is_some()
        });
        child.kill().tolerate("kill the restore");
        Ok(status.is_some_and(|status| status.success()))
    };
    if !run(&["restore", "--lean"])? {
        run(&["guard"])?;
        bail!("the restore did not finish");
    }
    Ok(())
}

/// Bind-mounts the engine over `init`, has PID 1 execute that again, and waits for the engine to
/// kill us. It returns only on failure.
pub fn take_over_pid_1(init: &Path, request_reexec: impl FnOnce() -> Result<()>) -> Result<()> {
    let before = file_id("/proc/1/exe");
    bind_engine_over(init)?;
    let requested = request_reexec();
    if requested.is_ok() && wait_until(REEXEC_TIMEOUT, || file_id("/proc/1/exe") != before) {
        // If we exited, the init's next script would power off in the middle of the teardown.
        loop {
            thread::park();
        }
    }
    mount::unmount(init, UnmountFlags::DETACH).tolerate("unmount the engine from the init");
    requested?;
    bail!("PID 1 did not execute the engine")
}

/// Under SELinux it is a copy with the label of `path`, since PID 1 could not execute the original.
pub fn bind_engine_over(path: &Path) -> Result<()> {
    if !selinux::is_enabled() {
        return bind_over(path, Path::new(OWN_EXECUTABLE));
    }
    let prepare = || -> Result<()> {
        fs::create_dir_all(RUNTIME_DIRECTORY)?;
        [ENGINE_AS_INIT, ENGINE_AS_SERVICE]
            .iter()
            .try_for_each(|it| remove_if_present(it).map(drop))?;
        symlink(fs::read_link(OWN_EXECUTABLE)?, ENGINE_AS_SERVICE)?;
        let size = fs::metadata(OWN_EXECUTABLE)?.len() as usize;
        run_file::with_room(size, || fs::copy(OWN_EXECUTABLE, ENGINE_AS_INIT))?;
        selinux::copy_label(path, Path::new(ENGINE_AS_INIT))
    };
    prepare().context("cannot copy the engine")?;
    bind_over(path, Path::new(ENGINE_AS_INIT))?;
    // The bind mount has the flags of /run, which may be noexec.
    let allowed = mount::remount(path, MountFlags::BIND, "");
    if allowed.is_err() {
        mount::unmount(path, UnmountFlags::DETACH).tolerate("unmount the engine");
    }
    allowed.context("cannot allow the engine to be executed")
}

pub fn bind_over(path: &Path, source: &Path) -> Result<()> {
    mount::bind(source, path).with_context(|| format!("cannot mount over {}", show(path)))
}

/// For an init that cannot pass the engine an argument.
pub fn write_verb(action: Action) -> Result<()> {
    write_runtime_file(VERB, action.verb().as_bytes())
}

pub fn write_runtime_file(path: &str, content: &[u8]) -> Result<()> {
    run_file::write(path, content, 0o644)
}

pub fn require_root(init: &str, action: Action) -> Result<()> {
    ensure!(nix::unistd::geteuid().is_root(), "{init} lets only root {action}");
    Ok(())
}

/// The NUL-separated items in `/proc/PID/file` of our parent, its parent, and so on, but for PID 1.
pub fn items_of_ancestors(file: &str) -> impl Iterator<Item = Vec<u8>> {
    processes::ancestors().into_iter().flat_map(move |pid| {
        let items = fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
        items.split(|&byte| byte == 0).map(Vec::from).collect::<Vec<_>>()
    })
}
