//! busybox init. On SIGQUIT it runs the `shutdown` entries of its inittab, kills every process, and
//! executes the `restart` entry. We bind-mount an inittab in which that entry is the engine.

use super::common::control::signal_pid_1;
use super::common::handover::{bind_over, require_root, write_runtime_file};
use super::common::wrappers;
use super::interface::{Init, Request};
use super::process_1::Process1;
use super::setup::{Item, Setup};
use crate::action::Action;
use crate::fs::Tree;
use crate::fs::paths::BUSYBOX_INITTAB;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

const INITTAB: &str = "/etc/inittab";
const PROFILE: &str = include_str!("../../packaging/inits/profile.sh");

pub struct Busybox;

impl Init for Busybox {
    fn name(&self) -> &'static str {
        "busybox"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name.starts_with(b"busybox")
    }

    /// The same executable is the shell that is PID 1 in many a container.
    fn is_running(&self, process: &Process1) -> bool {
        self.has_program(&process.program) && matches!(&process.called[..], b"init" | b"linuxrc")
    }

    fn request(&self, request: &Request) -> Result<()> {
        signal_pid_1(match request.kind.action() {
            Action::Halt => Signal::SIGUSR1,
            Action::Poweroff => Signal::SIGUSR2,
            Action::Reboot | Action::Kexec => Signal::SIGTERM,
        })
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        if !setup.engine {
            return Ok(Vec::new());
        }
        ensure!(
            root.exists(INITTAB),
            "busybox init runs the engine from {INITTAB}, and there is none"
        );
        let mut items = wrappers::items(root, setup, &wrappers::COMMANDS);
        items.extend(self.lines(&setup.executable));
        items.push(Item::file("/etc/profile.d/pivotdown.sh", PROFILE, 0o644));
        Ok(items)
    }

    fn lines(&self, executable: &str) -> Vec<Item> {
        vec![Item::lines(INITTAB, &format!("::once:{executable} collect\n"))]
    }

    fn install_note(&self, _: &Tree, setup: &Setup) -> Option<String> {
        let note = "a signal to PID 1, as from `busybox reboot`, still shuts down without the \
                    engine: use halt, poweroff or reboot from /sbin";
        setup.engine.then(|| note.into())
    }

    fn request_through_engine(&self, action: Action) -> Option<Result<()>> {
        Some(require_root(self.name(), action).and_then(|()| restart_into_engine(action)))
    }

    /// An applet needs no file of its own.
    fn original_command(&self, backup: &Path) -> Option<PathBuf> {
        (!backup.exists()).then(|| "/proc/1/exe".into())
    }
}

fn restart_into_engine(action: Action) -> Result<()> {
    let old = fs::read(INITTAB).with_context(|| format!("cannot read {INITTAB}"))?;
    let new = inittab_for_engine(&old, env::current_exe()?.as_os_str().as_bytes(), action);
    write_runtime_file(BUSYBOX_INITTAB, &new)?;
    bind_over(Path::new(INITTAB), Path::new(BUSYBOX_INITTAB))?;
    // SIGHUP rereads the inittab. Of two pending signals the kernel delivers the lower first.
    signal_pid_1(Signal::SIGHUP)?;
    signal_pid_1(Signal::SIGQUIT)
}

fn inittab_for_engine(old: &[u8], program: &[u8], action: Action) -> Vec<u8> {
    let mut table = [b"::shutdown:", program, b" handover --restore\n"].concat();
    for line in old.split(|&byte| byte == b'\n') {
        let fields: Vec<_> = line.splitn(4, |&byte| byte == b':').collect();
        let is_replaced = match fields[..] {
            [_, _, b"restart", _] => true,
            // `umount -a` would unmount /run with the shutdown root, and either command can hang.
            [_, _, b"shutdown", command] => {
                let words: Vec<_> = command.split(u8::is_ascii_whitespace).collect();
                let runs = |name: &[u8]| words.iter().take(2).any(|word| word.ends_with(name));
                (runs(b"umount") || runs(b"swapoff"))
                    && words.iter().any(|word| word.starts_with(b"-") && word.contains(&b'a'))
                    && !command.iter().any(|byte| b";&|".contains(byte))
            }
            _ => false,
        };
        if !is_replaced {
            table.extend([line, b"\n"].concat());
        }
    }
    [&table, &b"::restart:"[..], program, b" engine ", action.verb().as_bytes(), b"\n"].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inittab_restores_first_keeps_the_services_and_ends_in_the_engine() {
        let old = "::sysinit:/etc/init.d/rcS\n::restart:/sbin/init\n::shutdown:/etc/init.d/rcK\n\
            ::shutdown:/sbin/swapoff -a\nnull::shutdown:/bin/busybox umount -ar\n\
            ::shutdown:umount /data\n::shutdown:umount -a; /bin/park-heads";
        let new = inittab_for_engine(old.as_bytes(), b"/bin/pivotdown", Action::Halt);
        let expected = "::shutdown:/bin/pivotdown handover --restore\n::sysinit:/etc/init.d/rcS\n\
            ::shutdown:/etc/init.d/rcK\n::shutdown:umount /data\n\
            ::shutdown:umount -a; /bin/park-heads\n::restart:/bin/pivotdown engine halt\n";
        assert_eq!(String::from_utf8_lossy(&new), expected);
    }
}
