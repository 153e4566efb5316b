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
    let secrets = || visible().into_iter().filter(|key| !key.is_keyring).map(|key| key.id);
    let (destroyed, left): (Vec<i32>, Vec<i32>) =
        secrets().partition(|&id| keys::destroy(id).is_ok());
    if !destroyed.is_empty() {
        wait_until(Duration::from_secs(1), || !secrets().any(|id| destroyed.contains(&id)));
        // The kernel takes a key off its list, and clears it one grace period later.
        std::thread::sleep(Duration::from_millis(20));
    }
    left.len()
}

#[derive(Debug, PartialEq)]
struct Key {
    id: i32,
    is_keyring: bool,
}

fn visible() -> Vec<Key> {
    let list = fs::read("/proc/keys").unwrap_or_default();
    String::from_utf8_lossy(&list).lines().filter_map(parse).collect()
}

/// `None` for what holds no secret. The kernel cuts the type to nine letters.
fn parse(line: &str) -> Option<Key> {
    let mut fields = line.split_ascii_whitespace();
    let id = i32::from_str_radix(fields.next()?, 16).ok()?;
    let (kind, description) = (fields.nth(6)?, fields.next().unwrap_or_default());
    let is_keyring = kind == "keyring";
    let is_public = ["asymmetri", "blacklist", "dns_resol", "id_legacy", "id_resolv"]
        .contains(&kind)
        || (is_keyring && description.starts_with('.'))
        || description == "invocation_id:";
    (!is_public).then_some(Key { id, is_keyring })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_and_their_keyrings_are_told_from_the_rest() {
        let line = |rest| format!("0a1b2c3d I--Q---     1 perm 3f010000     0     0 {rest}");
        let key = |is_keyring| Some(Key { id: 0x0a1b_2c3d, is_keyring });
        assert_eq!(parse(&line("user      cryptsetup: 7")), key(false));
        assert_eq!(parse(&line("logon     cryptsetup:1234-d0: 64")), key(false));
        assert_eq!(parse(&line("keyring   _uid.0: 1")), key(true));
        assert_eq!(parse(&line("keyring   .builtin_trusted_keys: 1")), None);
        assert_eq!(parse(&line("asymmetri Signer: X509.rsa []")), None);
        let whole = line("user      a: 1");
        assert!((0..whole.find("user").unwrap()).all(|cut| parse(&whole[..cut]).is_none()));
    }
}
