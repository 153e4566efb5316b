//! What any user can see of PID 1.

use crate::fs::{Tree, file_id};
use std::fs;
use std::os::unix::ffi::OsStrExt;

pub struct Process1 {
    /// The file name of its executable.
    pub program: Vec<u8>,
    /// The file name in its `argv[0]`.
    pub called: Vec<u8>,
    /// Where to look for the files that an init makes under /run.
    pub root: Tree,
}

impl Process1 {
    pub fn read() -> Self {
        let arguments = fs::read("/proc/1/cmdline").unwrap_or_default();
        // sysvinit and runit append their state to the name.
        let called = arguments.split(|byte| b"\0 ".contains(byte)).next().unwrap_or_default();
        let (program, called) = (program().unwrap_or_default(), file_name(called).to_vec());
        Self { program, called, root: Tree::host() }
    }
}

fn program() -> Option<Vec<u8>> {
    // Only root may read this link. Other users go by the name that PID 1 was started under.
    let path = fs::read_link("/proc/1/exe").ok().or_else(|| {
        let name = fs::read_to_string("/proc/1/comm").ok()?;
        match name.trim_end() {
            "init" => fs::canonicalize("/sbin/init").ok(),
            name => Some(name.into()),
        }
    })?;
    // An applet can be a hard link, which has no symlink to follow.
    if path.is_absolute() && file_id(&path).is_some_and(|it| Some(it) == file_id("/bin/busybox")) {
        return Some(b"busybox".into());
    }
    let name = file_name(path.as_os_str().as_bytes());
    Some(name.strip_suffix(b" (deleted)").unwrap_or(name).to_vec())
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}
