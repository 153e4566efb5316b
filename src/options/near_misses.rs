//! Files that somebody may have meant as our options, and that are not read.

use super::sources::{CONFIGURATION, DROP_IN_DIRECTORY};
use crate::fs::Tree;
use crate::fs::glob::is_backup;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

const PATTERNS: [&str; 11] = [
    "/etc/pivotdown*",
    "/etc/Pivotdown*",
    "/etc/pivot-down*",
    "/etc/pivotdown/*",
    "/etc/pivotdown/*.d/*",
    "/etc/pivotdown.d/*",
    "/etc/pivotdown.conf.d/*",
    "/etc/default/pivotdown*",
    "/etc/sysconfig/pivotdown*",
    "/etc/conf.d/pivotdown.conf",
    "/usr/local/etc/pivotdown*",
];

pub fn near_misses(root: &Tree) -> Vec<PathBuf> {
    let is_read = |path: &Path| {
        path == Path::new(CONFIGURATION)
            || (path.parent() == Some(Path::new(DROP_IN_DIRECTORY))
                && path.as_os_str().as_bytes().ends_with(b".conf"))
    };
    // A README or the like that names no option is nobody's mistake.
    let has_options = |path: &Path| {
        let content = root.real_path(path).map(|it| crate::fs::read_regular(&it, 64 << 10));
        let content = content.ok().and_then(|it| it.ok()).flatten().unwrap_or_default();
        let words = super::words::split(&content, super::words::Syntax::Own);
        words.iter().any(|word| word.value.is_some() || word.key.starts_with(b"rd."))
    };
    let mut paths: Vec<_> = PATTERNS.iter().flat_map(|it| root.glob(Path::new(it))).collect();
    paths.retain(|path| !is_read(path) && !is_backup(path.as_os_str()) && has_options(path));
    paths
}
