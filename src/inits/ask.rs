//! Asks the running init for a shutdown, in its own way.

use super::change::{self, Change};
use super::{Init, control, handover};
use crate::action::Action;
use crate::sys::clock::let_signals_reach;
use crate::text::{escape, show};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

/// The way to an init, found before the wait so that a missing command is an error at once.
pub struct Line {
    init: Init,
    has_engine: bool,
    no_wall: bool,
    /// The init's control command; empty if it needs none.
    program: PathBuf,
}

impl Line {
    pub fn open(init: Init, has_engine: bool, no_wall: bool) -> Result<Self> {
        let names: &[&str] = match init {
            Init::Systemd => &["systemctl"],
            Init::Nosh => &["system-control"],
            Init::Runit => &["runit-init", "/sbin/init"],
            _ => &[],
        };
        let program = match names.first() {
            None => PathBuf::new(),
            Some(usual) => (names.iter().find_map(|name| find_on_path(name)))
                .with_context(|| format!("cannot ask {init}: there is no {usual} on PATH"))?,
        };
        Ok(Self { init, has_engine, no_wall, program })
    }

    pub fn init(&self) -> Init {
        self.init
    }

    /// How this init will fall short of `change`, if it will.
    pub fn limit(&self, change: Change) -> Option<&'static str> {
        (self.init == Init::Runit && change == Change::Halt && !self.has_engine).then_some(
            "runit powers off where it can: only `pivotdown install --engine` makes it halt",
        )
    }

    pub fn ask(&self, change: Change) -> Result<()> {
        match change {
            Change::Powercycle => change::coldly(|| self.send(change)),
            _ => self.send(change),
        }
        .with_context(|| format!("{} did not accept the {change}", self.init))
    }

    fn send(&self, change: Change) -> Result<()> {
        let action = change.action();
        if self.has_engine && handover::must_begin(self.init) {
            // Where that fails, the init still takes the machine down in its own way.
            match handover::begin(self.init, action) {
                Ok(()) => return Ok(()),
                Err(error) => log::warn!("{error:#}"),
            }
        }
        let runlevel = if action == Action::Reboot { "6" } else { "0" };
        let mut command = Command::new(&self.program);
        match self.init {
            Init::Systemd => {
                if change == Change::Powercycle {
                    command.env("SYSTEMCTL_SKIP_AUTO_KEXEC", "1");
                    command.env("SYSTEMCTL_SKIP_AUTO_SOFT_REBOOT", "1");
                }
                run(command.args(self.no_wall.then_some("--no-wall")).arg(action.verb()))
            }
            Init::Nosh => run(command.arg(change.to_string())),
            Init::Runit => {
                // runit knows no halt, but the engine does.
                let _ = handover::leave_verb(action);
                run(command.arg(runlevel)).inspect_err(|_| handover::withdraw_verb())
            }
            Init::Sysvinit => {
                let is_halt = action == Action::Halt;
                control::set_in_sysvinit(if is_halt {
                    "INIT_HALT=HALT"
                } else {
                    "INIT_HALT=POWEROFF"
                })?;
                control::tell_sysvinit(runlevel.as_bytes()[0])
            }
            Init::Busybox => control::signal(match action {
                Action::Halt => Signal::SIGUSR1,
                Action::Poweroff => Signal::SIGUSR2,
                Action::Reboot | Action::Kexec => Signal::SIGTERM,
            }),
            Init::Openrc => control::tell_openrc(action.verb()),
            Init::Dinit => control::tell_dinit(action),
            Init::S6 => control::tell_s6(action),
        }
    }
}

/// Passes over our own executable, whatever name it is linked under.
fn find_on_path(name: &str) -> Option<PathBuf> {
    let identity = |path: &Path| {
        let file = fs::metadata(path).ok()?;
        (file.is_file() && file.mode() & 0o111 != 0).then(|| (file.dev(), file.ino()))
    };
    let own = identity(Path::new("/proc/self/exe"));
    let folders = env::var_os("PATH").unwrap_or("/usr/sbin:/usr/bin:/sbin:/bin".into());
    env::split_paths(&folders)
        .map(|folder| Path::new(".").join(folder).join(name))
        .find(|path| identity(path).is_some_and(|file| Some(file) != own))
}

/// Its output goes to pipes, since a terminal that has closed during the wait could end it.
fn run(command: &mut Command) -> Result<()> {
    let program = show(command.get_program());
    let output = let_signals_reach(command).stdin(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let said = [output.stderr, output.stdout].concat();
    let lines = said.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let said: String = lines.map(|line| format!(" {}", escape(line))).collect();
    let colon = if said.is_empty() { "" } else { ":" };
    ensure!(output.status.success(), "{program} failed ({}){colon}{said}", output.status);
    Ok(())
}
