//! Extended attributes.

use nix::NixPath;
use std::ffi::CStr;
use std::path::Path;
use std::ptr;

/// getxattr(2), for a value of at most 64 bytes.
pub fn get(path: &Path, name: &CStr) -> Option<Vec<u8>> {
    let mut value = [0_u8; 64];
    let length = path.with_nix_path(|path| {
        // SAFETY: both strings end in NUL, and the kernel writes at most `value.len()` bytes.
        unsafe {
            libc::getxattr(path.as_ptr(), name.as_ptr(), value.as_mut_ptr().cast(), value.len())
        }
    });
    Some(value.get(..usize::try_from(length.ok()?).ok()?)?.to_vec())
}

/// lsetxattr(2)
pub fn set(path: &Path, name: &CStr, value: &[u8]) -> nix::Result<()> {
    let result = path.with_nix_path(|path| {
        // SAFETY: both strings end in NUL, and the kernel reads `value.len()` bytes of `value`.
        unsafe {
            libc::lsetxattr(path.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len(), 0)
        }
    })?;
    nix::errno::Errno::result(result).map(drop)
}

/// Whether `path` itself has a POSIX access control list.
pub fn has_acl(path: &Path) -> bool {
    let size = path.with_nix_path(|path| {
        // SAFETY: both strings end in a NUL, and with a size of 0 no buffer is written.
        unsafe {
            libc::lgetxattr(path.as_ptr(), c"system.posix_acl_access".as_ptr(), ptr::null_mut(), 0)
        }
    });
    size.is_ok_and(|size| size > 0)
}
