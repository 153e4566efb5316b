//! Where a mount that is in the way waits for its own turn. The path there ends in the old one,
//! so that the mount keeps its name for people, from the engine to the stage too.

use super::mountinfo::Mount;
use std::path::{Path, PathBuf};

const ASIDE: &str = "/run/pivotdown/aside";
/// Leaves room below the kernel's limit on a path.
const LONGEST_NAME: usize = 2048;

pub fn place_for(mount: &Mount) -> PathBuf {
    let name = original(&mount.point);
    let name = if name.as_os_str().len() > LONGEST_NAME { Path::new("/...") } else { &name };
    Path::new(ASIDE).join(mount.id.to_string()).iter().chain(name.iter().skip(1)).collect()
}

/// What `path` was before any move.
pub fn original(path: &Path) -> PathBuf {
    let after_pivot = Path::new("/").join(path.strip_prefix("/oldroot").unwrap_or(path));
    match after_pivot.strip_prefix(ASIDE) {
        Ok(rest) => Path::new("/").iter().chain(rest.iter().skip(1)).collect(),
        Err(_) => path.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn moved(id: u32, point: impl Into<PathBuf>) -> PathBuf {
        place_for(&Mount { id, point: point.into(), ..Mount::default() })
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
