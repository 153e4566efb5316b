//! The one resolver that confines a path to a root, as chroot(2) would.
//!
//! An absolute symlink starts again at that root, and `..` stops there. openat2(2) can do this with
//! `RESOLVE_IN_ROOT`, but only from Linux 5.6, and only for a path that exists.

use std::io;

/// `MAXSYMLINKS` in the kernel's linux/namei.h.
const MAX_SYMLINKS: usize = 40;

/// A position below a root. `Tree` keeps it as a path, and `Directory` as a descriptor.
pub trait Cursor {
    /// Moves to `name`, unless that is a symlink: then it stays, and returns the link's target.
    fn enter(&mut self, name: &[u8], depth: usize) -> io::Result<Option<Vec<u8>>>;
    /// Moves to the parent. It is never called at the root.
    fn leave(&mut self) -> io::Result<()>;
    fn return_to_root(&mut self) -> io::Result<()>;
}

/// Moves `cursor` from its root to where `path` leads.
pub fn resolve(path: &[u8], cursor: &mut impl Cursor) -> io::Result<()> {
    let mut pending: Vec<Vec<u8>> = components(path).rev().map(Vec::from).collect();
    let (mut depth, mut symlinks) = (0, 0);
    while let Some(name) = pending.pop() {
        if name == b".." {
            if depth > 0 {
                cursor.leave()?;
                depth -= 1;
            }
        } else if let Some(target) = cursor.enter(&name, depth + 1)? {
            symlinks += 1;
            if symlinks > MAX_SYMLINKS {
                return Err(io::Error::from_raw_os_error(libc::ELOOP));
            }
            if target.starts_with(b"/") {
                cursor.return_to_root()?;
                depth = 0;
            }
            pending.extend(components(&target).rev().map(Vec::from));
        } else {
            depth += 1;
        }
    }
    Ok(())
}

/// The components of a path, without the empty ones and `.`.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}
