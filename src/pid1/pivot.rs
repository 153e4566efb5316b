//! Moves PID 1 into /run/initramfs, with the old root on /oldroot.

use super::terminal;
use crate::action::Action;
use crate::fs::mount;
use crate::fs::paths::{OLD_ROOT, SHUTDOWN_ROOT, STAGE};
use crate::shutdown_root;
use crate::storage::mountinfo;
use crate::sys::process;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::unistd::{AccessFlags, access, chdir, chroot, pivot_root};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

/// Returns whether there is a program to pivot to.
pub fn make_ready() -> bool {
    // On a noexec /run, the restore made a bind mount that allows execution. The init's scripts may
    // have unmounted that: Debian's `umountfs` does.
    let allow = || shutdown_root::allow_execution(Path::new(SHUTDOWN_ROOT));
    if let Some(Err(error)) = Path::new(STAGE).exists().then(allow) {
        log::warn!("cannot allow programs to run in {SHUTDOWN_ROOT}: {error:#}");
    }
    access(STAGE, AccessFlags::X_OK).is_ok()
}

/// After an error the root is still the old one.
pub fn enter() -> Result<()> {
    let root = Path::new(SHUTDOWN_ROOT);
    let mounts = mountinfo::read().context("cannot read the mount table")?;
    let is_mounted = |point: &Path| mounts.iter().any(|mount| mount.point == point);
    if !is_mounted(root) {
        // pivot_root(2) needs a mount point.
        bind(root, root, true)?;
    }
    // A recursive bind of /run would bring the new root into itself.
    for (name, is_recursive) in [("dev", true), ("proc", true), ("sys", true), ("run", false)] {
        if !is_mounted(&root.join(name)) {
            bind(&Path::new("/").join(name), &root.join(name), is_recursive)?;
        }
    }
    let old_root = root.join(&OLD_ROOT[1..]);
    fs::create_dir_all(&old_root).context("cannot make /oldroot")?;
    match pivot_root(root, &old_root) {
        // pivot_root(2) cannot move the initial rootfs. Mount over it and chroot, as switch_root does.
        Err(Errno::EINVAL) => {
            bind(Path::new("/"), &old_root, true)?;
            chdir(root)?;
            mount::move_mount(".", "/").context("cannot move the root")?;
            chroot(".").context("chroot")?;
        }
        pivoted => pivoted.context("pivot_root")?,
    }
    chdir("/").tolerate("change to the new root");
    Ok(())
}

/// Returns only if the program cannot be run.
pub fn execute(action: Action, options: &[OsString], has_watchdog: bool) -> io::Error {
    terminal::take(Path::new("/dev/console")).tolerate("open the console");
    process::reset_signals();
    let mut stage = Command::new("/shutdown");
    // WATCHDOG_USEC=0 keeps the stage from opening a watchdog that a daemon had open until we killed
    // it. Feeding that would defeat fencing: see watchdog.rs.
    if !has_watchdog {
        stage.env("WATCHDOG_USEC", "0");
    }
    stage.arg(action.verb()).args(options).exec()
}

fn bind(source: &Path, point: &Path, is_recursive: bool) -> Result<()> {
    fs::create_dir_all(point)
        .and_then(|()| {
            if is_recursive {
                mount::bind_recursive(source, point)
            } else {
                mount::bind(source, point)
            }
        })
        .with_context(|| format!("cannot mount {}", point.display()))
}
