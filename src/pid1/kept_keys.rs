//! Finds the keys of fscrypt, dm-integrity and ZFS that stay in RAM.
//!
//! The kernel wipes each when its file system is unmounted, its mapping removed or its pool
//! exported. So only storage that was left can have one.

use crate::fs::Tree;
use crate::storage::{Device, DeviceKind, probe};
use crate::sys::clock::wait_until;
use crate::sys::dm::Mapping;
use crate::sys::{isolate, keyctl};
use crate::text::show;
use crate::tolerate::Tolerate;
use std::fs;
use std::path::Path;
use std::time::Duration;

const FSCRYPT_FSTYPES: [&str; 4] = ["ceph", "ext4", "f2fs", "ubifs"];

pub fn has_fscrypt_keys() -> bool {
    let is_listed =
        || lists_fscrypt_key(&String::from_utf8_lossy(&fs::read("/proc/keys").unwrap_or_default()));
    // The key of a file system that was just unmounted is listed until the garbage collector has run.
    !wait_until(Duration::from_millis(200), || !keyctl::as_each_owner(is_listed).contains(&true))
}

/// Each user of a version 2 key has a key of type `.fscrypt`. Version 1 takes a key `fscrypt:ID`.
fn lists_fscrypt_key(keys: &str) -> bool {
    keys.lines().any(|line| {
        let mut fields = line.split_ascii_whitespace().skip(7);
        fields.next() == Some(".fscrypt")
            || fields.next().is_some_and(|it| it.starts_with("fscrypt:"))
    })
}

pub fn find(has_fscrypt_keys: bool, time: Duration, heartbeat: &dyn Fn()) -> Vec<String> {
    let storage = probe::storage().unwrap_or_default();
    let mut kept = zfs_pools(&Tree::host());
    let mounted = storage.mounts.iter().map(|mount| mount.fstype.as_str());
    let mut fstypes = mounted.chain(storage.superblocks.iter().map(|it| it.fstype));
    if has_fscrypt_keys && fstypes.any(|fstype| FSCRYPT_FSTYPES.contains(&fstype)) {
        kept.push(
            "the keys of fscrypt stay in RAM for each file system that is still mounted".into(),
        );
    }
    if Path::new("/sys/module/dm_integrity").exists() {
        let find = || storage.devices.iter().filter_map(integrity_key).collect::<Vec<_>>();
        // The status of a thin pool can hang on a disk.
        let found = isolate::call(time.min(Duration::from_secs(2)), heartbeat, find);
        kept.extend(found.tolerate("read dm tables").into_iter().flatten());
    }
    kept
}

fn integrity_key(device: &Device) -> Option<String> {
    let DeviceKind::Dm { name, .. } = &device.kind else { return None };
    let has_key = Mapping::from(device.number).has_integrity_key() == Ok(true);
    has_key.then(|| format!("the dm-integrity key of {} stays in RAM", show(name)))
}

/// Only ZFS's own tools could tell whether a pool has an encrypted dataset.
fn zfs_pools(root: &Tree) -> Vec<String> {
    let states = root.glob(Path::new("/proc/spl/kstat/zfs/*/state"));
    let pools = states.iter().filter_map(|path| path.parent()?.file_name());
    pools
        .map(|pool| {
            format!("the ZFS pool {} is still imported: any keys of it stay in RAM", show(pool))
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn both_versions_of_fscrypt_show_in_the_keyring() {
        let lists =
            |rest| lists_fscrypt_key(&format!("0a1b2c3d I------ 1 perm 080b0000 0 0 {rest}"));
        assert!(lists(".fscrypt  0123abcd.uid.1000") && lists("logon     fscrypt:0123: 72"));
        assert!(!lists("keyring   fscrypt-sda1: empty") && !lists("user      cryptsetup: 7"));
    }

    #[test]
    fn each_imported_pool_is_named() {
        let root = Fixture::new();
        root.put("/proc/spl/kstat/zfs/arcstats", "")
            .put("/proc/spl/kstat/zfs/tank/state", "ONLINE");
        assert_eq!(
            zfs_pools(&root),
            ["the ZFS pool tank is still imported: any keys of it stay in RAM"]
        );
    }
}
