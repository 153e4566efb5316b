//! The script in /etc/init.d that runs `pivotdown handover`, for sysv-rc and for OpenRC's services.

use super::control::run_tool;
use super::package::with_executable;
use crate::fs::Tree;
use crate::fs::paths::OPENRC_DIRECTORY;
use crate::init::setup::{Account, Fault, INSTALL, Item, Setup};
use anyhow::Result;
use std::os::unix::ffi::OsStrExt;

const SERVICE: &str = "pivotdown-engine";
const SERVICE_PATH: &str = "/etc/init.d/pivotdown-engine";
const SYSV_SERVICE: &str = include_str!("../../../packaging/inits/sysv-service");
const OPENRC_SERVICE: &str = include_str!("../../../packaging/inits/openrc-service");

/// A script that runs just before those that halt and reboot; `None` if there are no such.
pub fn sysv_items(root: &Tree, setup: &Setup) -> Option<Vec<Item>> {
    let mut items = vec![Item::file(SERVICE_PATH, with_executable(SYSV_SERVICE, setup), 0o755)];
    for (directory, last) in [("/etc/rc0.d", "halt"), ("/etc/rc6.d", "reboot")] {
        let rank = root.names_in(directory).into_iter().find_map(|name| {
            let rank = name.to_str()?.strip_suffix(last)?.to_owned();
            (rank.len() == "K99".len()).then_some(rank)
        })?;
        if !has_insserv(root) {
            // Of the same rank, and first by name in every locale.
            items.push(Item::link(format!("{directory}/{rank}a-{SERVICE}"), SERVICE_PATH));
        }
    }
    Some(items)
}

pub fn openrc_items(setup: &Setup) -> Vec<Item> {
    vec![
        Item::file(SERVICE_PATH, with_executable(OPENRC_SERVICE, setup), 0o755),
        Item::link(format!("/etc/runlevels/shutdown/{SERVICE}"), SERVICE_PATH),
    ]
}

/// Where insserv orders the scripts, update-rc.d makes their links. This is what it must be told.
fn update_rc_d_verb(root: &Tree) -> Option<&'static str> {
    let links = root.all_names_in("/etc/rc0.d").ok()?;
    let is_linked = links.iter().any(|link| link.as_bytes().ends_with(SERVICE.as_bytes()));
    let is_wanted = root.exists(SERVICE_PATH);
    let verb = if is_wanted { "defaults" } else { "remove" };
    (has_insserv(root) && !has_openrc(root) && is_linked != is_wanted).then_some(verb)
}

pub fn register(root: &Tree, account: &mut Account) -> Result<()> {
    let Some(verb) = update_rc_d_verb(root) else { return Ok(()) };
    let line = format!("update-rc.d {SERVICE} {verb}");
    if root.is_host() {
        run_tool("update-rc.d", &[SERVICE, verb])?;
        account.changes.push(format!("ran {line}"));
    } else {
        account.notes.push(format!("to finish, run `{line}` inside that tree"));
    }
    Ok(())
}

pub fn registration_fault() -> Option<Fault> {
    update_rc_d_verb(&Tree::host()).map(|_| Fault {
        problem: "/etc/rc0.d has no link to the engine's script".into(),
        remedy: INSTALL.into(),
    })
}

/// OpenRC starts only the services in its dependency cache. It renews that by file times, which
/// misleads it if the clock was wrong at boot.
pub fn update_openrc_cache(account: &mut Account) {
    let root = Tree::host();
    if !account.changes.is_empty() && has_openrc(&root) && root.exists(OPENRC_DIRECTORY) {
        match run_tool("rc-update", &["--update"]) {
            Ok(_) => account.changes.push("ran rc-update --update".into()),
            Err(error) => account.notes.push(format!("{error:#}")),
        }
    }
}

fn has_insserv(root: &Tree) -> bool {
    root.exists("/sbin/insserv") && root.exists("/usr/sbin/update-rc.d")
}

pub fn has_openrc(root: &Tree) -> bool {
    root.exists("/sbin/openrc-run") && root.exists("/etc/runlevels")
}
