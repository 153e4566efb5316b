//! runit. Its PID 1 never executes another program, so the engine runs as a child of its stage 3
//! script, and cannot pivot.

use super::common::handover::{items_of_ancestors, own_command, write_verb};
use super::common::{control, rc_scripts};
use super::interface::{Init, Request};
use super::setup::{Account, Fault, Item, Setup};
use super::shutdown_kind::ShutdownKind;
use crate::action::Action;
use crate::fs::paths::{RUNIT_REBOOT_FLAGS, VERB};
use crate::fs::{Tree, sysfs};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, ensure};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

const STAGE_2: &str = "/etc/runit/2";
const STAGE_3: &str = "/etc/runit/3";

pub struct Runit;

impl Init for Runit {
    fn name(&self) -> &'static str {
        "runit"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        matches!(name, b"runit" | b"runit-init")
    }

    fn control_commands(&self) -> &'static [&'static str] {
        &["runit-init", "/sbin/init"]
    }

    fn request(&self, request: &Request) -> Result<()> {
        let action = request.kind.action();
        // runit cannot tell a halt from a power off. The engine can, by this file.
        write_verb(action).tolerate("leave the verb for the engine");
        let runlevel = if action == Action::Reboot { "6" } else { "0" };
        control::run(Command::new(request.command).arg(runlevel)).inspect_err(|_| {
            fs::remove_file(VERB).tolerate("remove the verb");
        })
    }

    fn request_warning(&self, kind: ShutdownKind, has_engine: bool) -> Option<&'static str> {
        (kind == ShutdownKind::Halt && !has_engine).then_some(
            "runit powers off where it can: only `pivotdown install --engine` makes it halt",
        )
    }

    fn pivot_obstacle(&self) -> Option<&'static str> {
        Some("runit cannot hand PID 1 over")
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        if !setup.engine {
            return Ok(Vec::new());
        }
        [STAGE_2, STAGE_3].into_iter().try_for_each(|path| require_shell_script(root, path))?;
        let mut items = self.lines(&setup.executable);
        // Debian's stage 3 runs the scripts in /etc/rc0.d or rc6.d, whose last does not return.
        items.extend(rc_scripts::sysv_items(root, setup).into_iter().flatten());
        Ok(items)
    }

    fn lines(&self, executable: &str) -> Vec<Item> {
        vec![
            Item::lines(STAGE_2, &format!("{executable} collect &\n")),
            Item::lines(STAGE_3, &format!("trap '{executable} handover' EXIT\n")),
        ]
    }

    fn install_note(&self, _: &Tree, setup: &Setup) -> Option<String> {
        let note = "runit cannot hand PID 1 over, so there is no pivot: the root is remounted \
                    read-only and its key is wiped, but it stays mounted, and no hook module runs";
        setup.engine.then(|| note.into())
    }

    fn register(&self, root: &Tree, account: &mut Account) -> Result<()> {
        rc_scripts::register(root, account)
    }

    fn faults(&self, _: &Setup, changed: Vec<Fault>) -> Result<Vec<Fault>> {
        Ok(changed.into_iter().chain(rc_scripts::registration_fault()).collect())
    }

    fn hand_over(&self) -> Result<()> {
        ensure!(is_in_stage_3(), "the engine takes over only from {STAGE_3}");
        let error = own_command(&["engine", "--under-init", requested_action().verb()]).exec();
        Err(error).context("cannot run the engine")
    }

    fn has_started_engine_as_child(&self) -> bool {
        sysfs::attribute("/proc/1/comm").is_some_and(|name| name == b"runit") && is_in_stage_3()
    }
}

fn require_shell_script(root: &Tree, path: &str) -> Result<()> {
    let text = root.read(path).with_context(|| format!("cannot read {path}"))?;
    let text = String::from_utf8_lossy(&text);
    let first_line = text.lines().next().and_then(|line| line.strip_prefix("#!"));
    let is_shell = first_line.is_some_and(|line| line.split(' ').any(|word| word.ends_with("sh")));
    ensure!(is_shell, "cannot add to {path}: it is no shell script");
    Ok(())
}

fn is_in_stage_3() -> bool {
    items_of_ancestors("cmdline").any(|argument| argument == STAGE_3.as_bytes())
}

/// runit(8) reboots if its flag file is executable by its owner.
fn requested_action() -> Action {
    let is_set = |flag| fs::metadata(flag).is_ok_and(|flag| flag.mode() & libc::S_IXUSR != 0);
    if RUNIT_REBOOT_FLAGS.into_iter().any(is_set) {
        Action::Reboot
    } else if fs::read(VERB).is_ok_and(|verb| verb == b"halt") {
        Action::Halt
    } else {
        Action::Poweroff
    }
}
