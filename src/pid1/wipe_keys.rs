//! Removes keys from RAM at the end of a teardown.
//!
//! Removing a dm-crypt mapping wipes its volume key. For a mapping that stays, the order of steps is
//! in `storage/plan/quiesce.rs` and the ioctls are in `teardown/operations/volume_keys.rs`. The
//! kernel keyring, with its cached passphrases and linked keys, is emptied here.

use super::kept_keys;
use crate::fs::sysfs::try_set;
use crate::sys::clock::wait_until;
use crate::sys::keyctl;
use crate::text;
use crate::tolerate::Tolerate;
use nix::errno::Errno;
use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

const MAX_NAMED_KEYS: usize = 4;

/// Empties the kernel keyring. Unless everything `is_released`, returns a sentence for each key of
/// fscrypt, dm-integrity or ZFS that stays.
pub fn wipe(is_released: bool, time: Duration, heartbeat: &dyn Fn()) -> Vec<String> {
    // Before the keyring is emptied, which hides them.
    let has_fscrypt_keys = !is_released && kept_keys::has_fscrypt_keys();
    let kept = wipe_keyring();
    if !kept.is_empty() {
        log::info!("cannot destroy in the kernel keyring: {}", text::list(&kept, MAX_NAMED_KEYS));
    }
    if is_released { Vec::new() } else { kept_keys::find(has_fscrypt_keys, time, heartbeat) }
}

/// Returns the names of the secrets that can be seen but not destroyed.
fn wipe_keyring() -> Vec<String> {
    keyctl::possess(libc::KEY_SPEC_SESSION_KEYRING).tolerate("link the session keyring");
    keyctl::as_each_owner(wipe_visible);
    // One user may see a key that only another can destroy.
    let left = keyctl::as_each_owner(secrets).into_iter().flatten();
    BTreeMap::from_iter(left.map(|key| (key.id, key.name))).into_values().collect()
}

fn secrets() -> impl Iterator<Item = Key> {
    visible().into_iter().filter(|key| !key.is_keyring)
}

fn wipe_visible() {
    // Most keys grant more than `view` only to a possessor: a process that has their keyring linked.
    for keyring in visible().into_iter().filter(|key| key.is_keyring) {
        keyctl::possess(keyring.id).tolerate("link a keyring");
    }
    let mut invalidated = Vec::new();
    for key in secrets() {
        // KEYCTL_INVALIDATE needs the `search` permission and KEYCTL_REVOKE `write` or `setattr`, so
        // either may be the one that works.
        match (!key.is_pinned).then(|| keyctl::invalidate(key.id)) {
            Some(Ok(())) => invalidated.push(key.id),
            Some(Err(Errno::EKEYEXPIRED)) => {
                collect_expired_keys();
                invalidated.push(key.id);
            }
            _ => _ = keyctl::revoke(key.id).tolerate("revoke a key"),
        }
    }
    if !invalidated.is_empty() {
        let are_gone = || !secrets().any(|key| invalidated.contains(&key.id));
        wait_until(Duration::from_millis(500), are_gone);
        // The garbage collector takes a key out of /proc/keys first, and frees its payload one RCU
        // grace period later.
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// An expired key, such as systemd's cached passphrase, refuses every operation, and keeps its secret
/// for `gc_delay` seconds more (`key_is_dead` in security/keys/internal.h).
fn collect_expired_keys() {
    try_set("/proc/sys/kernel/keys/gc_delay", "0");
    keyctl::start_garbage_collector().tolerate("start the keyring's garbage collector");
}

#[derive(Debug, PartialEq)]
struct Key {
    id: i32,
    /// Its type, and the first word of its description.
    name: String,
    is_keyring: bool,
    /// A driver keeps a reference, so it would never be freed if it were only invalidated.
    is_pinned: bool,
}

fn visible() -> Vec<Key> {
    let list = fs::read("/proc/keys").unwrap_or_default();
    String::from_utf8_lossy(&list).lines().filter_map(parse).collect()
}

/// `None` for what holds no secret. The kernel cuts the type to nine letters.
fn parse(line: &str) -> Option<Key> {
    let mut fields = line.split_ascii_whitespace();
    let id = i32::from_str_radix(fields.next()?, 16).ok()?;
    // The secret of a revoked key is gone already.
    fields.next().filter(|flags| !flags.contains('R'))?;
    let (kind, description) = (fields.nth(5)?, fields.next().unwrap_or_default());
    let is_keyring = kind == "keyring";
    let is_public = ["asymmetri", "blacklist", "dns_resol", "id_legacy", "id_resolv"]
        .contains(&kind)
        || (is_keyring && description.starts_with('.'))
        || description == "invocation_id:";
    let name = text::show(format!("{kind} {}", description.trim_end_matches(':')));
    (!is_public).then_some(Key { id, name, is_keyring, is_pinned: description == "opal-boot-pin:" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_and_their_keyrings_are_told_from_the_rest() {
        let line = |rest| format!("0a1b2c3d I--Q---     1 perm 3f010000     0     0 {rest}");
        let key = |name: &str, is_keyring| {
            Some(Key { id: 0x0a1b_2c3d, name: name.into(), is_keyring, is_pinned: false })
        };
        assert_eq!(parse(&line("user      cryptsetup: 7")), key("user cryptsetup", false));
        assert_eq!(
            parse(&line("logon     cryptsetup:1234-d0: 64")),
            key("logon cryptsetup:1234-d0", false)
        );
        assert_eq!(parse(&line("keyring   _uid.0: 1")), key("keyring _uid.0", true));
        assert_eq!(parse(&line("keyring   .builtin_trusted_keys: 1")), None);
        assert_eq!(parse(&line("asymmetri Signer: X509.rsa []")), None);
        let whole = line("user      a: 1");
        assert!((0..whole.find("user").unwrap()).all(|cut| parse(&whole[..cut]).is_none()));
    }
}
