//! sysvinit. The last script of runlevels 0 and 6 has it execute /sbin/init again (`telinit u`),
//! with the engine bind-mounted there.

use super::common::handover::{items_of_ancestors, take_over_pid_1, write_verb};
use super::common::{control, rc_scripts};
use super::interface::{Init, Request};
use super::process_1::Process1;
use super::setup::{Account, Fault, Item, Setup};
use crate::action::Action;
use crate::fs::Tree;
use crate::fs::paths::SYSVINIT_FIFOS;
use anyhow::{Context, Result, bail, ensure};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::{env, fs};

const INITTAB: &str = "/etc/inittab";

// From sysvinit's initreq.h.
const INIT_MAGIC: i32 = 0x0309_1969;
const INIT_CMD_RUNLVL: i32 = 1;
const INIT_CMD_SETENV: i32 = 6;
const INIT_REQUEST_BYTES: usize = 384;

pub struct Sysvinit;

impl Init for Sysvinit {
    fn name(&self) -> &'static str {
        "sysvinit"
    }

    /// sysvinit's usual name, `init`, tells nothing.
    fn has_program(&self, name: &[u8]) -> bool {
        matches!(name, b"sysvinit" | b"init.sysvinit")
    }

    fn is_running(&self, process: &Process1) -> bool {
        let is_fifo = |path| process.root.metadata(path).is_ok_and(|it| it.file_type().is_fifo());
        self.has_program(&process.program)
            || (process.program == b"init" && SYSVINIT_FIFOS.into_iter().any(is_fifo))
    }

    fn is_installed(&self, root: &Tree, program: &[u8]) -> bool {
        self.has_program(program) || read_inittab(root).contains(":initdefault:")
    }

    fn request(&self, request: &Request) -> Result<()> {
        let action = request.kind.action();
        let halt = if action == Action::Halt { "INIT_HALT=HALT" } else { "INIT_HALT=POWEROFF" };
        write_initctl(INIT_CMD_SETENV, 0, halt.as_bytes())?;
        telinit(if action == Action::Reboot { b'6' } else { b'0' })
    }

    fn items(&self, root: &Tree, setup: &Setup) -> Result<Vec<Item>> {
        if !setup.engine {
            return Ok(Vec::new());
        }
        ensure!(root.exists(INITTAB), "sysvinit restores from {INITTAB}, and there is none");
        let service = match rc_scripts::has_openrc(root) {
            true => rc_scripts::openrc_items(setup),
            false => rc_scripts::sysv_items(root, setup)
                .context("/etc/rc0.d and /etc/rc6.d have no halt and reboot scripts")?,
        };
        Ok(self.lines(&setup.executable).into_iter().chain(service).collect())
    }

    /// Entries run from the top, and init reads the table again when the runlevel changes.
    fn lines(&self, executable: &str) -> Vec<Item> {
        let collect = format!("pdc:2345:once:{executable} collect\n");
        let restore = format!("pdr:06:wait:{executable} handover --restore\n");
        vec![Item::lines(INITTAB, &(collect + &restore))]
    }

    fn register(&self, root: &Tree, account: &mut Account) -> Result<()> {
        rc_scripts::register(root, account)
    }

    fn reload(&self, _: Option<&Setup>, _: bool, account: &mut Account) -> Result<()> {
        rc_scripts::update_openrc_cache(account);
        Ok(())
    }

    fn faults(&self, _: &Setup, changed: Vec<Fault>) -> Result<Vec<Fault>> {
        Ok(changed.into_iter().chain(rc_scripts::registration_fault()).collect())
    }

    fn hand_over(&self) -> Result<()> {
        write_verb(requested_action()?)?;
        take_over_pid_1(Path::new("/sbin/init"), || telinit(b'u'))
    }
}

fn read_inittab(root: &Tree) -> String {
    String::from_utf8_lossy(&root.read(INITTAB).unwrap_or_default()).into_owned()
}

fn telinit(runlevel: u8) -> Result<()> {
    write_initctl(INIT_CMD_RUNLVL, runlevel, b"")
}

fn write_initctl(command: i32, runlevel: u8, data: &[u8]) -> Result<()> {
    const SLEEP_SECONDS: i32 = 3;
    let header = [INIT_MAGIC, command, runlevel.into(), SLEEP_SECONDS];
    let mut request = header.map(i32::to_ne_bytes).concat();
    request.extend(data);
    request.resize(INIT_REQUEST_BYTES, 0);
    control::write_fifo(control::first_present(SYSVINIT_FIFOS), &request)
}

fn requested_action() -> Result<Action> {
    // OpenRC filters its services' environment, but the processes that started them have all of it.
    let variable = |name: &str| {
        let prefix = format!("{name}=");
        let value = |item: Vec<u8>| Some(item.strip_prefix(prefix.as_bytes())?.to_vec());
        let own = env::var_os(name).map(OsStringExt::into_vec);
        own.or_else(|| items_of_ancestors("environ").find_map(value))
    };
    let halts_by_default = || {
        let settings = fs::read_to_string("/etc/default/halt").unwrap_or_default();
        settings.lines().any(|line| line.replace('"', "").trim().eq_ignore_ascii_case("HALT=halt"))
    };
    Ok(match (variable("RUNLEVEL").as_deref(), variable("INIT_HALT").as_deref()) {
        (Some(b"6"), _) => Action::Reboot,
        (Some(b"0"), Some(b"HALT")) => Action::Halt,
        (Some(b"0"), None) if halts_by_default() => Action::Halt,
        (Some(b"0"), _) => Action::Poweroff,
        _ => bail!("the engine takes over only in runlevels 0 and 6"),
    })
}
