//! keyctl(2).

use libc::{
    KEY_SPEC_PROCESS_KEYRING, KEY_SPEC_THREAD_KEYRING, KEYCTL_GET_KEYRING_ID, KEYCTL_INVALIDATE,
    KEYCTL_LINK, KEYCTL_REVOKE, c_long,
};
use nix::errno::Errno;
use nix::unistd::{Uid, setfsuid};

/// Gives this process the rights of a possessor over all that `keyring` holds.
pub fn possess(keyring: i32) -> nix::Result<()> {
    // SAFETY: this operation takes key numbers only.
    unsafe { keyctl(KEYCTL_LINK, keyring, KEY_SPEC_THREAD_KEYRING) }
}

/// Has the kernel destroy a key in the background, once nothing else has it.
pub fn invalidate(key: i32) -> nix::Result<()> {
    // SAFETY: this operation takes key numbers only.
    unsafe { keyctl(KEYCTL_INVALIDATE, key, 0) }
}

/// Invalidating any key does that, so it makes an empty keyring for the purpose.
pub fn start_garbage_collector() -> nix::Result<()> {
    const CREATE: i32 = 1;
    // SAFETY: this operation takes a key number and a flag.
    unsafe { keyctl(KEYCTL_GET_KEYRING_ID, KEY_SPEC_PROCESS_KEYRING, CREATE) }?;
    invalidate(KEY_SPEC_PROCESS_KEYRING)
}

/// Has the kernel drop the secret of a `user` or `logon` key, whoever has it.
pub fn revoke(key: i32) -> nix::Result<()> {
    // SAFETY: this operation takes key numbers only.
    unsafe { keyctl(KEYCTL_REVOKE, key, 0) }
}

/// # Safety
/// `operation` must follow neither argument as a pointer.
unsafe fn keyctl(operation: u32, first: i32, second: i32) -> nix::Result<()> {
    // SAFETY: the caller's promise.
    Errno::result(unsafe {
        libc::syscall(
            libc::SYS_keyctl,
            operation as c_long,
            c_long::from(first),
            c_long::from(second),
        )
    })
    .map(drop)
}

/// Calls `work` as each user who owns a key. Root has no special rights over keys: the kernel checks
/// the file system user id (keyrings(7)), also for what /proc/keys lists.
pub fn as_each_owner<T>(mut work: impl FnMut() -> T) -> Vec<T> {
    let users = std::fs::read_to_string("/proc/key-users").unwrap_or_default();
    let users = users.lines().filter_map(|line| line.split_once(':')?.0.trim().parse().ok());
    let as_user = |user| {
        setfsuid(Uid::from_raw(user));
        work()
    };
    let results = users.map(as_user).collect();
    setfsuid(Uid::from_raw(0));
    results
}
