//! Asks the running init for a shutdown.

use super::interface::{Init, Request};
use super::shutdown_kind::ShutdownKind;
use crate::fs::paths::OWN_EXECUTABLE;
use crate::fs::{file_id, sysfs};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use std::os::unix::fs::MetadataExt;
use std::path::{self, Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

/// Debian's kexec-tools turn every reboot into a kexec, unless /no-kexec-reboot exists.
const KEXEC_LOADER: &str = "/etc/init.d/kexec-load";
const SKIP_KEXEC_LOADER: &str = "/no-kexec-reboot";
const REBOOT_MODE: &str = "/sys/kernel/reboot/mode";

/// Sends the shutdown request. Create it before the countdown, so that a missing control command
/// fails at once.
pub struct Client {
    pub init: &'static dyn Init,
    has_engine: bool,
    no_wall: bool,
    /// Empty if the init needs none.
    command: PathBuf,
}

impl Client {
    pub fn new(init: &'static dyn Init, has_engine: bool, no_wall: bool) -> Result<Self> {
        let names = init.control_commands();
        let command = match names.first() {
            None => PathBuf::new(),
            Some(usual) => (names.iter().find_map(|name| find_on_path(name)))
                .with_context(|| format!("cannot ask {init}: there is no {usual} on PATH"))?,
        };
        Ok(Self { init, has_engine, no_wall, command })
    }

    /// A warning, if this init cannot do exactly `kind`.
    pub fn warning(&self, kind: ShutdownKind) -> Option<&'static str> {
        self.init.request_warning(kind, self.has_engine)
    }

    pub fn request(&self, kind: ShutdownKind) -> Result<()> {
        match kind {
            ShutdownKind::Powercycle => with_cold_reboot(|| self.send(kind)),
            _ => self.send(kind),
        }
        .with_context(|| format!("{} did not accept the {kind}", self.init))
    }

    fn send(&self, kind: ShutdownKind) -> Result<()> {
        match self.has_engine.then(|| self.init.request_through_engine(kind.action())).flatten() {
            Some(Ok(())) => return Ok(()),
            // The init can still shut the machine down without the engine.
            Some(Err(error)) => log::warn!("{error:#}"),
            None => {}
        }
        self.init.request(&Request { kind, no_wall: self.no_wall, command: &self.command })
    }
}

/// Skips our own executable, whatever name it is linked under. The path is absolute, since a wait in
/// the background leaves its working directory.
fn find_on_path(name: &str) -> Option<PathBuf> {
    let is_executable =
        |path: &Path| fs::metadata(path).is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0);
    let directories = env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into());
    env::split_paths(&directories)
        .filter_map(|directory| path::absolute(directory.join(name)).ok())
        .find(|path| is_executable(path) && file_id(path) != file_id(OWN_EXECUTABLE))
}

/// Sets the reboot mode to `cold` and disables Debian's kexec, ignoring failures. Undoes both if
/// `request` fails.
fn with_cold_reboot(request: impl FnOnce() -> Result<()>) -> Result<()> {
    let old_mode = fs::read(REBOOT_MODE).ok().filter(|_| fs::write(REBOOT_MODE, "cold").is_ok());
    let skips_loader =
        Path::new(KEXEC_LOADER).exists() && fs::File::create_new(SKIP_KEXEC_LOADER).is_ok();
    let requested = request();
    if requested.is_err() {
        old_mode.map(|mode| fs::write(REBOOT_MODE, mode).tolerate("restore the reboot mode"));
        skips_loader
            .then(|| fs::remove_file(SKIP_KEXEC_LOADER).tolerate("remove /no-kexec-reboot"));
    } else if sysfs::attribute("/sys/kernel/kexec_loaded").is_some_and(|flag| flag == b"1") {
        // We cannot load the kexec kernel again, so it is unloaded only once the request is accepted.
        // The init runs kexec last, so there is still time.
        let mut unload = Command::new("kexec");
        unload.arg("--unload").stderr(Stdio::null()).status().tolerate("run kexec --unload");
    }
    requested
}
