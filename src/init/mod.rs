//! The init systems: how each is recognised, asked for a shutdown, set up, and made to run the engine.
//!
//! One file has all that is known of one init. To add one, implement [`Init`] in a new file and name
//! that in the list below.

mod client;
mod common;
mod interface;
mod process_1;
mod setup;
mod shutdown_kind;

pub use client::Client;
pub use common::control::run_tool;
pub use common::handover::restore_with_guard;
pub use common::{deadline, package};
pub use interface::{Init, StopLimits};
pub use setup::{Account, BACKUP_SUFFIX, Fault, INSTALL, Item, ItemKind, Setup};
pub use shutdown_kind::ShutdownKind;

use crate::fs::{Tree, with_suffix};
use crate::text::{escape, show};
use anyhow::{Context, Result, anyhow};
use process_1::Process1;
use serde::{Deserialize, Deserializer};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

macro_rules! inits {
    ($($file:ident::$init:ident,)*) => {
        $(pub mod $file;)*
        pub static ALL: &[&dyn Init] = &[$(&$file::$init),*];
    };
}

// The first that matches counts. nosh imitates systemd's /run, and sysvinit's signs are the weakest.
inits! {
    nosh::Nosh,
    systemd::Systemd,
    busybox::Busybox,
    openrc::Openrc,
    runit::Runit,
    dinit::Dinit,
    s6::S6,
    finit::Finit,
    sysvinit::Sysvinit,
}

pub fn by_name(name: &str) -> Option<&'static dyn Init> {
    ALL.iter().copied().find(|init| init.name() == name)
}

/// The init that is PID 1. It never guesses: the signal that reboots one init halts another.
pub fn running() -> Result<&'static dyn Init> {
    let process = Process1::read();
    identify(&process).ok_or_else(|| match &process.called[..] {
        [] => anyhow!("cannot tell which init is running: /proc/1 cannot be read"),
        name => anyhow!("PID 1 is {}, which is no init that pivotdown knows", escape(name)),
    })
}

fn identify(process: &Process1) -> Option<&'static dyn Init> {
    ALL.iter().copied().find(|init| init.is_running(process))
}

/// The init that `root` would boot with.
pub fn installed_in(root: &Tree) -> Option<&'static dyn Init> {
    let mut paths = ["/sbin/init", "/usr/lib/systemd/systemd", "/lib/systemd/systemd"].into_iter();
    let program = root.canonical(paths.find(|path| root.symlink_metadata(path).is_ok())?).ok()?;
    let name = program.file_name()?.as_bytes();
    ALL.iter().copied().find(|init| init.is_installed(root, name))
}

/// What our wrapper for `halt`, `poweroff` and the like does. A plain request goes through the
/// engine, and anything else to the command that the wrapper has replaced.
pub fn run_wrapper(command: &Path, arguments: &[OsString]) -> Result<()> {
    let init = running().ok();
    let request = || {
        let words: Option<Vec<_>> = arguments.iter().map(|argument| argument.to_str()).collect();
        let action = init?.parse_command(command.file_name()?.to_str()?, &words?)?;
        match deadline::configured().map(|length| deadline::start(length, action)) {
            Some(Ok(true)) => return Some(Ok(())),
            Some(Err(error)) => log::warn!("{error:#}"),
            _ => {}
        }
        init?.request_through_engine(action)
    };
    match request() {
        Some(Ok(())) => return Ok(()),
        Some(Err(error)) => log::warn!("{error:#}"),
        None => {}
    }
    let backup = with_suffix(command, BACKUP_SUFFIX);
    let program = init.and_then(|init| init.original_command(&backup)).unwrap_or(backup);
    // Most of them choose the action by argv[0].
    let error = Command::new(&program).arg0(command).args(arguments).exec();
    Err(error).with_context(|| format!("cannot pass this on to {}", show(program)))
}

impl<'de> Deserialize<'de> for &'static dyn Init {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let name = String::deserialize(deserializer)?;
        let unknown = || serde::de::Error::custom(format!("unknown init {}", show(&name)));
        by_name(&name).ok_or_else(unknown)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;
    use crate::fs::paths::{SYSTEMD_RUNTIME_UNITS, SYSVINIT_FIFOS};

    #[test]
    fn names_an_init_only_on_evidence() {
        let cases = [
            ("systemd", "init", true, true, Some("systemd")),
            ("systemd", "init", false, true, None),
            ("system-manager", "init", true, true, Some("nosh")),
            ("busybox", "init", false, true, Some("busybox")),
            ("busybox.nosuid", "linuxrc", false, false, Some("busybox")),
            ("busybox", "sh", false, false, None),
            ("init", "init", false, true, Some("sysvinit")),
            ("init", "init", false, false, None),
            ("openrc-init", "init", false, true, Some("openrc")),
            ("runit", "runit", false, false, Some("runit")),
            ("dinit", "init", false, false, Some("dinit")),
            ("s6-svscan", "s6-svscan", false, false, Some("s6")),
            ("finit", "init", false, true, Some("finit")),
            ("tini", "init", false, true, None),
            ("", "", false, false, None),
        ];
        for (program, called, has_systemd_directory, has_sysvinit_fifo, expected) in cases {
            let root = Fixture::new();
            if has_systemd_directory {
                root.create_directories(SYSTEMD_RUNTIME_UNITS).unwrap();
            }
            if has_sysvinit_fifo {
                let fifo = root.prepare_new_file(SYSVINIT_FIFOS[0]).unwrap();
                nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
            }
            let process =
                Process1 { program: program.into(), called: called.into(), root: root.clone() };
            assert_eq!(identify(&process).map(Init::name), expected, "{program} called {called}");
        }
    }
}
