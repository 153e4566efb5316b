//! Where each mount was while the system ran. systemd-shutdown moves one that it cannot unmount to
//! /run/shutdown/mounts/HASH, which tells a person nothing.

use crate::fs::paths::{FORMER_MOUNTS, OLD_ROOT, SYSTEMD_MOVED_MOUNTS};
use crate::fs::run_file;
use crate::storage::moved_mounts::original;
use crate::storage::{Snapshot, mountinfo};
use crate::tolerate::Tolerate;
use std::fs;
use std::path::Path;

pub fn record() {
    let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
    run_file::write(FORMER_MOUNTS, &table, 0o600).tolerate("record the mounts");
}

pub fn fill_in(snapshot: &mut Snapshot) {
    let is_moved = |point: &Path| {
        let point = original(point);
        Path::new("/")
            .join(point.strip_prefix(OLD_ROOT).unwrap_or(&point))
            .starts_with(SYSTEMD_MOVED_MOUNTS)
    };
    let moved: Vec<_> = snapshot.mounts.iter().filter(|mount| is_moved(&mount.point)).collect();
    if moved.is_empty() {
        return;
    }
    // A move keeps the mount's id. A copy, as a recursive bind makes, has only the same source.
    let former = mountinfo::parse(&fs::read(FORMER_MOUNTS).unwrap_or_default());
    let point_of = |mount: &mountinfo::Mount| {
        let same =
            former.iter().filter(|it| it.filesystem == mount.filesystem && it.root == mount.root);
        Some((mount.id, same.min_by_key(|it| it.id != mount.id)?.point.clone()))
    };
    snapshot.former_points = moved.into_iter().filter_map(point_of).collect();
}
