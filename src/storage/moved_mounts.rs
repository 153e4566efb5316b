//! Where a mount is moved to when it keeps its parent busy. The new path ends in the old one, so
//! that messages can still name the mount by that, in the stage too.

use super::mountinfo::Mount;
use crate::fs::paths::{MOVED_MOUNTS, OLD_ROOT};
use std::path::{Path, PathBuf};

/// Well below `PATH_MAX`, with the prefix and the mounts below it.
const MAX_NAME: usize = 2048;

pub fn destination(mount: &Mount) -> PathBuf {
    let name = original(&mount.point);
    let name = if name.as_os_str().len() > MAX_NAME { Path::new("/...") } else { &name };
    Path::new(MOVED_MOUNTS).join(mount.id.to_string()).iter().chain(name.iter().skip(1)).collect()
}

/// What `path` was before any move.
pub fn original(path: &Path) -> PathBuf {
    let after_pivot = Path::new("/").join(path.strip_prefix(OLD_ROOT).unwrap_or(path));
    match after_pivot.strip_prefix(MOVED_MOUNTS) {
        Ok(rest) => Path::new("/").iter().chain(rest.iter().skip(1)).collect(),
        Err(_) => path.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moved(id: u32, point: impl Into<PathBuf>) -> PathBuf {
        destination(&Mount { id, point: point.into(), ..Mount::default() })
    }

    #[test]
    fn a_mount_keeps_its_name_through_moves_and_a_pivot() {
        let inner = moved(8, moved(7, "/net").join("inner"));
        assert_eq!(inner, Path::new("/run/pivotdown/aside/8/net/inner"));
        assert_eq!(original(&inner), Path::new("/net/inner"));
        assert_eq!(original("/oldroot/run/pivotdown/aside/7/net".as_ref()), Path::new("/net"));
        assert_eq!(original("/oldroot/net".as_ref()), Path::new("/oldroot/net"));
        assert_eq!(original(&moved(7, "/a".repeat(3000)).join("b")), Path::new("/.../b"));
    }
}
