//! The engine under the inits other than systemd: the scripts and lines that call `handover`.

use super::edit::Item;
use super::record::{Record, Setup};
use super::root::Root;
use super::{Account, embedded, is_own, tool};
use crate::inits::Init;
use anyhow::{Context, Result, bail, ensure};
use std::fs;
use std::os::unix::ffi::OsStrExt;

const SERVICE: &str = "pivotdown-engine";
const SERVICE_PATH: &str = "/etc/init.d/pivotdown-engine";
const INITTAB: &str = "/etc/inittab";
const COMMANDS: [&str; 3] = ["halt", "poweroff", "reboot"];

const SYSV_SERVICE: &str = include_str!("../../packaging/inits/sysv-service");
const OPENRC_SERVICE: &str = include_str!("../../packaging/inits/openrc-service");
const OPENRC_COLLECT: &str = include_str!("../../packaging/inits/openrc-collect");
const COMMAND: &str = include_str!("../../packaging/inits/command");
const PROFILE: &str = include_str!("../../packaging/inits/profile.sh");

pub fn items(root: &Root, setup: &Setup) -> Result<Vec<Item>> {
    match setup.init {
        Init::Busybox => busybox(root, setup),
        Init::Sysvinit => sysvinit(root, setup),
        Init::Openrc => Ok(openrc(root, setup)),
        Init::Runit => runit(root, setup),
        Init::Dinit if setup.shutdown_command => Ok(Vec::new()),
        Init::Dinit => bail!("dinit ends by running /sbin/shutdown: add --shutdown-command"),
        init => bail!("pivotdown cannot set up the engine under {init}"),
    }
}

pub fn shutdown_command(root: &Root, setup: &Setup) -> Vec<Item> {
    let mut items = vec![Item::link("/sbin/shutdown", &setup.executable).borrowed()];
    if setup.init == Init::Dinit {
        // Its own are links to its shutdown, which needs no time.
        items.extend(commands(root, setup, &COMMANDS));
    }
    items
}

/// sysvinit's usual entry for Ctrl-Alt-Del has options that our `shutdown` refuses.
pub fn refused_calls(root: &Root, setup: &Setup) -> Option<String> {
    let table = fs::read(root.target(INITTAB)).ok().filter(|_| setup.shutdown_command)?;
    let is_refused =
        |word: &str| ["-t", "-a", "-f", "-F", "-n"].iter().any(|it| word.starts_with(it));
    let table = String::from_utf8_lossy(&table);
    let mut calls = (table.lines().filter(|line| !line.starts_with('#')))
        .filter_map(|line| Some(line.split_once("shutdown ")?.1));
    let call = calls.find(|call| call.split(' ').any(is_refused))?;
    Some(format!(
        "{INITTAB} runs shutdown {call}, which ours refuses: keep only the action and the time"
    ))
}

/// What the engine cannot do under this init.
pub fn limits(setup: &Setup) -> Option<&'static str> {
    match setup.init {
        _ if !setup.engine => None,
        Init::Runit => Some(
            "runit cannot hand PID 1 over, so there is no pivot: the root is made read-only and its \
             key is wiped, but it stays mounted, and no hook module runs",
        ),
        Init::Busybox => Some(
            "a signal to PID 1, as from `busybox reboot`, still shuts down without the engine: \
             use halt, poweroff or reboot from /sbin",
        ),
        Init::Dinit => {
            Some("give dinit a service that runs `pivotdown restore --lean` when it stops")
        }
        _ => None,
    }
}

fn busybox(root: &Root, setup: &Setup) -> Result<Vec<Item>> {
    ensure!(root.has(INITTAB), "busybox init runs the engine from {INITTAB}, and there is none");
    let mut items = commands(root, setup, &COMMANDS);
    items.push(Item::lines(INITTAB, &format!("::once:{} collect\n", setup.executable)));
    items.push(Item::file("/etc/profile.d/pivotdown.sh", PROFILE, 0o644));
    Ok(items)
}

fn sysvinit(root: &Root, setup: &Setup) -> Result<Vec<Item>> {
    ensure!(root.has(INITTAB), "sysvinit restores from {INITTAB}, and there is none");
    let program = &setup.executable;
    // Entries run from the top, and init reads the table again when the runlevel changes.
    let lines =
        format!("pdc:2345:once:{program} collect\npdr:06:wait:{program} handover --restore\n");
    let mut items = vec![Item::lines(INITTAB, &lines)];
    if has_openrc(root) {
        items.push(Item::file(SERVICE_PATH, embedded(OPENRC_SERVICE, setup), 0o755));
        items.push(Item::link(format!("/etc/runlevels/shutdown/{SERVICE}"), SERVICE_PATH));
    } else {
        let service = sysv_service(root, setup);
        items.extend(service.context("/etc/rc0.d and /etc/rc6.d have no halt and reboot scripts")?);
    }
    Ok(items)
}

fn openrc(root: &Root, setup: &Setup) -> Vec<Item> {
    let collect = "/etc/init.d/pivotdown-collect";
    let mut items = commands(root, setup, &[&COMMANDS[..], &["openrc-shutdown"]].concat());
    items.push(Item::file(collect, embedded(OPENRC_COLLECT, setup), 0o755));
    items.push(Item::link("/etc/runlevels/default/pivotdown-collect", collect));
    items
}

fn runit(root: &Root, setup: &Setup) -> Result<Vec<Item>> {
    let program = &setup.executable;
    let mut items = vec![
        Item::lines("/etc/runit/2", &format!("{program} collect &\n")),
        Item::lines("/etc/runit/3", &format!("trap '{program} handover' EXIT\n")),
    ];
    for Item { path, .. } in &items {
        let text = fs::read(root.target(path)).with_context(|| format!("cannot read {path}"))?;
        let text = String::from_utf8_lossy(&text);
        let first_line = text.lines().next().and_then(|line| line.strip_prefix("#!"));
        let is_shell =
            first_line.is_some_and(|line| line.split(' ').any(|word| word.ends_with("sh")));
        ensure!(is_shell, "cannot add to {path}: it is no shell script");
    }
    // Debian's stage 3 runs these scripts, and the last of them does not return.
    items.extend(sysv_service(root, setup).into_iter().flatten());
    Ok(items)
}

/// Takes the place of each command wherever it is, and provides it in `/sbin` in any case.
fn commands(root: &Root, setup: &Setup, names: &[&str]) -> Vec<Item> {
    let mut items: Vec<Item> = Vec::new();
    for name in names {
        for folder in ["/sbin", "/usr/sbin", "/bin", "/usr/bin"] {
            let path = format!("{folder}/{name}");
            let place = root.entry(&path);
            if (folder == "/sbin" || place.symlink_metadata().is_ok())
                && !items.iter().any(|item| root.entry(&item.path) == place)
            {
                items.push(Item::file(path, embedded(COMMAND, setup), 0o755).borrowed());
            }
        }
    }
    items
}

/// A script that runs just before those that halt and reboot; `None` if there are no such.
fn sysv_service(root: &Root, setup: &Setup) -> Option<Vec<Item>> {
    let mut items = vec![Item::file(SERVICE_PATH, embedded(SYSV_SERVICE, setup), 0o755)];
    for (folder, last) in [("/etc/rc0.d", "halt"), ("/etc/rc6.d", "reboot")] {
        let mut names = fs::read_dir(root.target(folder)).ok()?.flatten();
        let rank = names.find_map(|entry| {
            let rank = entry.file_name().to_str()?.strip_suffix(last)?.to_owned();
            (rank.len() == "K99".len()).then_some(rank)
        })?;
        if !has_insserv(root) {
            // Of the same rank, and first by name in every locale.
            items.push(Item::link(format!("{folder}/{rank}a-{SERVICE}"), SERVICE_PATH));
        }
    }
    Some(items)
}

/// Where insserv orders the scripts it makes their links: what to tell it, if they are wrong.
pub fn registration_due(root: &Root, record: &Record) -> Option<&'static str> {
    let mut links = fs::read_dir(root.target("/etc/rc0.d")).ok()?.flatten();
    let is_linked = links.any(|link| link.file_name().as_bytes().ends_with(SERVICE.as_bytes()));
    let is_wanted = record.entry(SERVICE_PATH).is_some();
    (has_insserv(root) && !has_openrc(root) && is_linked != is_wanted).then_some(if is_wanted {
        "defaults"
    } else {
        "remove"
    })
}

pub fn register(root: &Root, record: &Record, account: &mut Account) -> Result<()> {
    let Some(verb) = registration_due(root, record) else { return Ok(()) };
    let arguments = [SERVICE, verb];
    let line = format!("update-rc.d {}", arguments.join(" "));
    if is_own(root) {
        tool("update-rc.d", &arguments)?;
        account.changes.push(format!("ran {line}"));
    } else {
        account.notes.push(format!("to finish, run `{line}` inside that tree"));
    }
    Ok(())
}

/// OpenRC starts only the services in its cache, which it renews by file times that a clock that
/// was wrong at boot defeats.
pub fn tell_openrc(root: &Root, account: &mut Account) {
    if has_openrc(root) && root.has("/run/openrc") {
        match tool("rc-update", &["--update"]) {
            Ok(_) => account.changes.push("ran rc-update --update".into()),
            Err(error) => account.notes.push(format!("{error:#}")),
        }
    }
}

fn has_insserv(root: &Root) -> bool {
    root.has("/sbin/insserv") && root.has("/usr/sbin/update-rc.d")
}

fn has_openrc(root: &Root) -> bool {
    root.has("/sbin/openrc-run") && root.has("/etc/runlevels")
}
