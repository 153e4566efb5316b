//! Tells which init is PID 1. One signal reboots one init and halts the next, so it never guesses.

use super::Init;
use crate::text::escape;
use anyhow::{Result, anyhow};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

pub const SYSVINIT_FIFOS: [&str; 2] = ["/run/initctl", "/dev/initctl"];

/// What can be seen of PID 1, by any user.
#[derive(Clone, Default)]
struct Evidence {
    /// The file name of its executable.
    program: Vec<u8>,
    /// The file name in its first argument.
    called: Vec<u8>,
    has_systemd_folder: bool,
    has_sysvinit_fifo: bool,
}

pub fn running() -> Result<Init> {
    let evidence = Evidence::gather();
    evidence.judge().ok_or_else(|| match &evidence.called[..] {
        [] => anyhow!("cannot tell which init is running: /proc/1 cannot be read"),
        name => anyhow!("PID 1 is {}, which is no init that pivotdown knows", escape(name)),
    })
}

impl Evidence {
    fn gather() -> Self {
        let arguments = fs::read("/proc/1/cmdline").unwrap_or_default();
        // sysvinit and runit append their state to the name.
        let called = arguments.split(|byte| b"\0 ".contains(byte)).next().unwrap_or_default();
        let is_fifo = |path| fs::metadata(path).is_ok_and(|file| file.file_type().is_fifo());
        Self {
            program: program().unwrap_or_default(),
            called: file_name(called).to_vec(),
            has_systemd_folder: Path::new("/run/systemd/system").is_dir(),
            has_sysvinit_fifo: SYSVINIT_FIFOS.into_iter().any(is_fifo),
        }
    }

    fn judge(&self) -> Option<Init> {
        let is_called_init = matches!(&self.called[..], b"init" | b"linuxrc");
        match Init::of_program(&self.program) {
            // nosh makes systemd's folder for the programs that look for it.
            Some(Init::Nosh) => Some(Init::Nosh),
            _ if self.has_systemd_folder => Some(Init::Systemd),
            // Without its folder, systemd runs some other root than ours.
            Some(Init::Systemd) => None,
            // The same executable is the shell that is PID 1 in many a container.
            Some(Init::Busybox) => is_called_init.then_some(Init::Busybox),
            None => (self.program == b"init" && self.has_sysvinit_fifo).then_some(Init::Sysvinit),
            known => known,
        }
    }
}

fn program() -> Option<Vec<u8>> {
    // Only root may follow the link; others have the name that PID 1 was started by.
    let path = fs::read_link("/proc/1/exe").ok().or_else(|| {
        let name = fs::read_to_string("/proc/1/comm").ok()?;
        match name.trim_end() {
            "init" => fs::canonicalize("/sbin/init").ok(),
            name => Some(name.into()),
        }
    })?;
    let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    if path.is_absolute()
        && identity(&path).is_some_and(|file| Some(file) == identity(Path::new("/bin/busybox")))
    {
        return Some(b"busybox".into());
    }
    let name = file_name(path.as_os_str().as_bytes());
    Some(name.strip_suffix(b" (deleted)").unwrap_or(name).to_vec())
}

fn file_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_an_init_only_on_evidence() {
        let cases = [
            ("systemd", "init", true, true, Some(Init::Systemd)),
            ("systemd", "init", false, true, None),
            ("system-manager", "init", true, true, Some(Init::Nosh)),
            ("busybox", "init", false, true, Some(Init::Busybox)),
            ("busybox.nosuid", "linuxrc", false, false, Some(Init::Busybox)),
            ("busybox", "sh", false, false, None),
            ("init", "init", false, true, Some(Init::Sysvinit)),
            ("init", "init", false, false, None),
            ("openrc-init", "init", false, true, Some(Init::Openrc)),
            ("runit", "runit", false, false, Some(Init::Runit)),
            ("dinit", "init", false, false, Some(Init::Dinit)),
            ("s6-svscan", "s6-svscan", false, false, Some(Init::S6)),
            ("tini", "init", false, true, None),
            ("", "", false, false, None),
        ];
        for (program, called, has_systemd_folder, has_sysvinit_fifo, expected) in cases {
            let evidence = Evidence {
                program: program.into(),
                called: called.into(),
                has_systemd_folder,
                has_sysvinit_fifo,
            };
            assert_eq!(evidence.judge(), expected, "{program} called {called}");
        }
    }
}
