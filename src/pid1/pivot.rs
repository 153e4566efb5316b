//! Moves PID 1 into /run/initramfs, with the old root on /oldroot.

use super::shell::take_terminal;
use crate::action::Action;
use crate::ramfs;
use crate::storage::mountinfo;
use crate::sys::process;
use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::unistd::{AccessFlags, access, chdir, chroot, pivot_root};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

pub const ROOT: &str = ramfs::SHUTDOWN_ROOT;
pub const PROGRAM: &str = "/run/initramfs/shutdown";
const NOTHING: Option<&str> = None;

/// Returns whether there is a program to pivot to.
pub fn make_ready() -> bool {
    // The init's scripts may have unmounted what let programs run there: Debian's `umountfs` does.
    if Path::new(PROGRAM).exists()
        && let Err(error) = ramfs::allow_execution(Path::new(ROOT))
    {
        log::warn!("cannot allow programs to run in {ROOT}: {error:#}");
    }
    access(PROGRAM, AccessFlags::X_OK).is_ok()
}

/// After an error the root is still the old one.
pub fn enter() -> Result<()> {
    let root = Path::new(ROOT);
    let mounts = mountinfo::read().context("cannot read the mount table")?;
    let is_mounted = |point: &Path| mounts.iter().any(|mount| mount.point == point);
    if !is_mounted(root) {
        bind(root, root, MsFlags::MS_REC)?;
    }
    // All of /run would bring the new root into itself.
    let recursive = MsFlags::MS_REC;
    for (name, depth) in
        [("dev", recursive), ("proc", recursive), ("sys", recursive), ("run", MsFlags::empty())]
    {
        if !is_mounted(&root.join(name)) {
            bind(&Path::new("/").join(name), &root.join(name), depth)?;
        }
    }
    let old_root = root.join("oldroot");
    fs::create_dir_all(&old_root).context("cannot make /oldroot")?;
    match pivot_root(root, &old_root) {
        // The kernel's own first root cannot be moved, only covered.
        Err(Errno::EINVAL) => {
            bind(Path::new("/"), &old_root, recursive)?;
            chdir(root)?;
            mount(Some("."), "/", NOTHING, MsFlags::MS_MOVE, NOTHING)
                .context("cannot move the root")?;
            chroot(".").context("chroot")?;
        }
        pivoted => pivoted.context("pivot_root")?,
    }
    let _ = chdir("/");
    Ok(())
}

/// Returns only if the program cannot be run.
pub fn execute(action: Action, options: &[OsString]) -> io::Error {
    let _ = take_terminal(Path::new("/dev/console"));
    process::reset_signals();
    Command::new("/shutdown").arg(action.verb()).args(options).exec()
}

fn bind(source: &Path, point: &Path, depth: MsFlags) -> Result<()> {
    fs::create_dir_all(point)
        .and_then(|()| Ok(mount(Some(source), point, NOTHING, MsFlags::MS_BIND | depth, NOTHING)?))
        .with_context(|| format!("cannot mount {}", point.display()))
}
