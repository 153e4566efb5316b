//! Destroys the secrets in the kernel keyring: cached passphrases, and keys that were linked there.

use super::operations::wait_until;
use crate::sys::keys;
use nix::unistd::{Uid, setfsuid};
use std::fs;
use std::time::Duration;

/// Returns the number of secrets that could be seen but not destroyed.
pub fn wipe_keyring() -> usize {
    let users = fs::read_to_string("/proc/key-users").unwrap_or_default();
    let users = users.lines().filter_map(|line| line.split_once(':')?.0.trim().parse().ok());
    let _ = keys::possess(keys::SESSION_KEYRING);
    let left = users.map(wipe_as).sum();
    setfsuid(Uid::from_raw(0));
    left
}

/// Root has no special rights over keys, so it acts as each owner.
fn wipe_as(user: u32) -> usize {
    setfsuid(Uid::from_raw(user));
    // Most keys can be destroyed only by one who possesses them.
    for keyring in visible().into_iter().filter(|key| key.is_keyring) {
        let _ = keys::possess(keyring.id);
    }
    let secrets = || visible().into_iter().filter(|key| !key.is_keyring);
    let mut left = 0;
    let mut doomed = Vec::new();
    for key in secrets() {
        // Each of the two needs another permission.
        if !key.is_pinned && keys::invalidate(key.id).is_ok() {
            doomed.push(key.id);
        } else if keys::revoke(key.id).is_err() {
            left += 1;
        }
    }
    if !doomed.is_empty() {
        let lingering = || secrets().filter(|key| doomed.contains(&key.id)).count();
        wait_until(Duration::from_millis(500), || lingering() == 0);
        // The kernel takes a key off its list, and clears it one grace period later.
        std::thread::sleep(Duration::from_millis(20));
        left += lingering();
    }
    left
}

#[derive(Debug, PartialEq)]
struct Key {
    id: i32,
    is_keyring: bool,
    /// The kernel never lets go of it.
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
    (!is_public).then_some(Key { id, is_keyring, is_pinned: description == "opal-boot-pin:" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_and_their_keyrings_are_told_from_the_rest() {
        let line = |rest| format!("0a1b2c3d I--Q---     1 perm 3f010000     0     0 {rest}");
        let key = |is_keyring| Some(Key { id: 0x0a1b_2c3d, is_keyring, is_pinned: false });
        assert_eq!(parse(&line("user      cryptsetup: 7")), key(false));
        assert_eq!(parse(&line("logon     cryptsetup:1234-d0: 64")), key(false));
        assert_eq!(parse(&line("keyring   _uid.0: 1")), key(true));
        assert_eq!(parse(&line("keyring   .builtin_trusted_keys: 1")), None);
        assert_eq!(parse(&line("asymmetri Signer: X509.rsa []")), None);
        let whole = line("user      a: 1");
        assert!((0..whole.find("user").unwrap()).all(|cut| parse(&whole[..cut]).is_none()));
    }
}
