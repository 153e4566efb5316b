//! The tree that is to be changed, and its init.

use crate::fs::lock_file::{self, LockFile};
use crate::fs::paths::INSTALL_LOCK;
use crate::fs::{Tree, file_id, run_file};
use crate::init::{self, Init};
use crate::text::show;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};
use std::fs;
use std::path::Path;

/// `directory`, or the running system.
pub fn open_locked(directory: Option<&Path>) -> Result<(Tree, Option<LockFile>)> {
    let directory = directory.unwrap_or(Path::new("/"));
    let path =
        fs::canonicalize(directory).with_context(|| format!("cannot use {}", show(directory)))?;
    ensure!(path.is_dir(), "cannot use {}: it is not a directory", show(directory));
    let root = Tree::at(&path);
    ensure!(!root.is_host() || nix::unistd::geteuid().is_root(), "only root can change the system");
    // A directory gets its mode as it is made: any user may run `check` or `shutdown`.
    umask(Mode::S_IWGRP | Mode::S_IWOTH);
    // Not every file system has flock(2), and two installs at once are rare.
    let lock = match running_init(&root) {
        Some(_) => run_file::with_room(0, || LockFile::wait_for(INSTALL_LOCK.as_ref())),
        None => LockFile::wait_for(&path.join(lock_file::NAME)),
    };
    Ok((root, lock.tolerate("lock the tree")))
}

pub fn choose_init(root: &Tree, for_engine: bool) -> Result<&'static dyn Init> {
    let installed = init::installed_in(root);
    let needs_no_engine = |init: &&'static dyn Init| init.pivots_by_itself() && !for_engine;
    if !is_running(root) {
        // A tree that is still being put together may have no init yet.
        return installed.or(init::ALL.iter().copied().find(needs_no_engine)).with_context(|| {
            format!("cannot tell the init of {}: name it with --init", show(root.root()))
        });
    }
    // A container that builds an image has some other PID 1, and the files do no harm there.
    init::running().or_else(|unknown| installed.filter(needs_no_engine).ok_or(unknown))
}

pub fn running_init(root: &Tree) -> Option<&'static dyn Init> {
    is_running(root).then(|| init::running().ok())?
}

/// Whether PID 1 runs in this tree: not so with `--root`, or in a chroot.
fn is_running(root: &Tree) -> bool {
    root.is_host()
        && Path::new("/proc/1").exists()
        && file_id("/proc/1/root").is_none_or(|theirs| Some(theirs) == file_id("/"))
}
