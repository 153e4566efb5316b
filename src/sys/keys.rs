//! The kernel keyring.

use libc::c_long;
use nix::errno::Errno;

pub const SESSION_KEYRING: i32 = -3;

/// Gives this process the rights of a possessor over all that `keyring` holds.
pub fn possess(keyring: i32) -> nix::Result<()> {
    const LINK: c_long = 8;
    const THREAD_KEYRING: i32 = -1;
    keyctl(LINK, keyring, THREAD_KEYRING)
}

/// Has the kernel destroy a key in the background, once nothing else has it.
pub fn invalidate(key: i32) -> nix::Result<()> {
    const INVALIDATE: c_long = 21;
    keyctl(INVALIDATE, key, 0)
}

/// Has the kernel drop the secret of a `user` or `logon` key, whoever has it.
pub fn revoke(key: i32) -> nix::Result<()> {
    const REVOKE: c_long = 3;
    keyctl(REVOKE, key, 0)
}

fn keyctl(operation: c_long, first: i32, second: i32) -> nix::Result<()> {
    // SAFETY: these operations take key numbers and no pointer.
    Errno::result(unsafe {
        libc::syscall(libc::SYS_keyctl, operation, c_long::from(first), c_long::from(second))
    })
    .map(drop)
}
