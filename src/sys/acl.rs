//! POSIX access control lists.

use nix::NixPath;
use std::path::Path;
use std::ptr;

/// Whether `path` has a list. Its group bits then bound what the named users and groups may do.
pub fn is_present(path: &Path) -> bool {
    let size = path.with_nix_path(|path| {
        // SAFETY: both strings end in a NUL, and with a size of 0 no buffer is written.
        unsafe {
            libc::lgetxattr(path.as_ptr(), c"system.posix_acl_access".as_ptr(), ptr::null_mut(), 0)
        }
    });
    size.is_ok_and(|size| size > 0)
}
