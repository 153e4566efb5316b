//! `openrc-init`. OpenRC's services under another PID 1 count as that init.
//!
//! openrc-init reads no request once it is shutting down. So we stop the services ourselves, and then have it
//! execute itself again (`reexec`), with the engine bind-mounted over its file.

use super::common::handover::{
    own_command, require_root, restore_with_guard, take_over_pid_1, write_verb,
};
use super::common::package::with_executable;
use super::common::{control, rc_scripts, wrappers};
use super::interface::{Init, Request};
use super::setup::{Account, Item, Setup};
use crate::action::Action;
use crate::fs::paths::OPENRC_FIFO;
use crate::fs::{Tree, path_of};
use crate::sys::child::start_clean;
use crate::tolerate::Tolerate;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const COLLECT_PATH: &str = "/etc/init.d/pivotdown-collect";
const COLLECT_SERVICE: &str = include_str!("../../packaging/inits/openrc-collect");

pub struct Openrc;

impl Init for Openrc {
    fn name(&self) -> &'static str {
        "openrc"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name == b"openrc-init"
    }

    fn request(&self, request: &Request) -> Result<()> {
        send(request.kind.action().verb())
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        if !setup.engine {
            return Ok(Vec::new());
        }
        let commands = [&wrappers::COMMANDS[..], &["openrc-shutdown"]].concat();
        let mut items = wrappers::items(root, setup, &commands);
        items.push(Item::file(COLLECT_PATH, with_executable(COLLECT_SERVICE, setup), 0o755));
        items.push(Item::link("/etc/runlevels/default/pivotdown-collect", COLLECT_PATH));
        Ok(items)
    }

    fn reload(&self, _: Option<&Setup>, _: bool, account: &mut Account) -> Result<()> {
        rc_scripts::update_openrc_cache(account);
        Ok(())
    }

    fn request_through_engine(&self, action: Action) -> Option<Result<()>> {
        Some(require_root(self.name(), action).and_then(|()| start_in_background(action)))
    }

    fn parse_command(&self, name: &str, arguments: &[&str]) -> Option<Action> {
        match (name, arguments) {
            ("openrc-shutdown", [option, "now" | "0" | "+0"]) => match *option {
                "-H" | "--halt" => Some(Action::Halt),
                "-p" | "--poweroff" => Some(Action::Poweroff),
                "-r" | "--reboot" => Some(Action::Reboot),
                "-K" | "--kexec" => Some(Action::Kexec),
                _ => None,
            },
            (name, []) => Action::from_verb(name.as_bytes()),
            _ => None,
        }
    }
}

fn send(request: &str) -> Result<()> {
    control::write_fifo(OPENRC_FIFO, request.as_bytes())
}

/// Starts a process that runs [`stop_services_and_hand_over`].
fn start_in_background(action: Action) -> Result<()> {
    let mut command = own_command(&["handover", "--stop-openrc", action.verb()]);
    command.current_dir("/").stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    // The child would inherit the signal mask of `shutdown`, and then ignore the engine's SIGTERM.
    start_clean(&mut command);
    let mut child = command.spawn().context("cannot fork")?;
    // The child closes this pipe once it has left our cgroup.
    child.stdout.take().map(std::io::read_to_string);
    Ok(())
}

/// `pivotdown handover --stop-openrc`
pub fn stop_services_and_hand_over(action: Action) -> Result<()> {
    leave_service();
    if let Err(error) = restore_with_guard() {
        log::warn!("{error:#}");
    }
    let is_restart = matches!(action, Action::Reboot | Action::Kexec);
    let mut openrc = Command::new("openrc");
    openrc.arg(if is_restart { "reboot" } else { "shutdown" });
    openrc.env_clear().env("PATH", "/sbin:/usr/sbin:/bin:/usr/bin");
    if let Err(error) = openrc.status() {
        log::warn!("cannot run openrc: {error}");
    }
    write_verb(action).and_then(|()| take_over_pid_1(&reexec_path()?, || send("reexec"))).or_else(
        |error| {
            log::warn!("{error:#}");
            send(action.verb())
        },
    )
}

/// On `reexec`, openrc-init executes its own `argv[0]`.
fn reexec_path() -> Result<PathBuf> {
    let arguments = fs::read("/proc/1/cmdline")?;
    let first = arguments.split(|&byte| byte == 0).next().unwrap_or_default();
    Ok(Path::new("/sbin").join(path_of(first)))
}

/// Leaves the cgroup and the terminal of the service that started us, which is about to be stopped.
fn leave_service() {
    crate::fs::cgroup::leave();
    let open = |path| File::options().write(true).custom_flags(libc::O_NOCTTY).open(path);
    if let Ok(console) = open("/dev/console").or_else(|_| open("/dev/null")) {
        nix::unistd::dup2_stderr(&console).tolerate("redirect standard error");
        nix::unistd::dup2_stdout(&console).tolerate("redirect standard output");
    }
}
