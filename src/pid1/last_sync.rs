//! The sync after the last hook, and after every teardown has failed. It needs no plan.

use crate::fs::sysfs::meminfo;
use crate::storage::{Backing, mountinfo};
use crate::sys::clock::wait_until;
use crate::sys::{isolate, process};
use crate::tolerate::Tolerate;
use nix::unistd::{self, pipe};
use std::collections::HashSet;
use std::fs::File;
use std::time::{Duration, Instant};

/// sync(2) reaches the others.
const MAX_FILESYSTEMS: usize = 64;

/// Waits for `patience` after the dirty data last fell, and for `time` in all.
pub fn sync(patience: Duration, time: Duration, heartbeat: &dyn Fn()) {
    // Each child holds the pipe open until it exits.
    let Ok((done, held)) = pipe() else { return unistd::sync() };
    // sync(2) takes the file systems in turn, and so would not get past one that is stuck.
    let mut seen = HashSet::new();
    let mut mounts = mountinfo::read().unwrap_or_default();
    mounts.retain(|it| Backing::of(it) == Backing::Block && !it.filesystem_is_read_only());
    let newest = mounts.iter().rev().filter(|mount| seen.insert(mount.filesystem));
    for mount in newest.take(MAX_FILESYSTEMS) {
        let syncfs = || _ = File::open(&mount.point).map(unistd::syncfs).tolerate("sync");
        process::fork(syncfs).tolerate("start a sync");
    }
    if process::fork(unistd::sync).is_err() {
        unistd::sync();
    }
    drop(held);
    let (mut least, mut last_fell) = (u64::MAX, Instant::now());
    wait_until(time, || {
        heartbeat();
        let unwritten = ["Dirty", "Writeback"].into_iter().filter_map(meminfo).sum();
        if unwritten < least {
            (least, last_fell) = (unwritten, Instant::now());
        }
        isolate::is_readable(&done, Duration::ZERO) || last_fell.elapsed() >= patience
    });
    if !isolate::is_readable(&done, Duration::ZERO) {
        log::info!("the last sync has not ended");
    }
}
