//! Tells dpkg of the packaged files that we have replaced, so that their upgrades go to the backup.

use super::disk;
use crate::fs::Tree;
use crate::init::{Account, BACKUP_SUFFIX, run_tool};
use anyhow::{Context, Result};

const DATABASE: &str = "/var/lib/dpkg";

struct Diversion {
    from: String,
    to: String,
}

/// Diverts each of `paths` that a package owns. Without that we still work, so a failure is a note.
pub fn add(root: &Tree, paths: &[&str], account: &mut Account) {
    if !root.exists(format!("{DATABASE}/status")) {
        return;
    }
    let existing = list(root);
    for path in paths {
        // dpkg allows one diversion of a file.
        if existing.iter().any(|it| disk::is_same_path(root, &it.from, path)) {
            continue;
        }
        // dpkg takes /sbin/x and /usr/sbin/x for two files, and knows only one of the names.
        let short = path.strip_prefix("/usr").unwrap_or(path);
        let names = [short.to_owned(), format!("/usr{short}")];
        let mut names = names.iter().filter(|name| disk::is_same_path(root, name, path));
        let Some(name) = names.find(|name| dpkg(root, "dpkg-query", &["--search", name]).is_ok())
        else {
            continue;
        };
        match divert(root, "--add", name) {
            Ok(()) => account.changes.push(format!("had dpkg divert {name} to its backup")),
            Err(error) => account.notes.push(format!("an upgrade may replace {path}: {error:#}")),
        }
    }
}

/// Ends all our diversions but those of `kept`.
pub fn remove(root: &Tree, kept: &[&str], account: &mut Account) -> Result<()> {
    for Diversion { from, to } in list(root) {
        let is_ours = to.strip_suffix(BACKUP_SUFFIX) == Some(&from);
        if is_ours && !kept.iter().any(|path| disk::is_same_path(root, &from, path)) {
            divert(root, "--remove", &from)?;
            account.changes.push(format!("ended dpkg's diversion of {from}"));
        }
    }
    Ok(())
}

/// The file has three lines for each: from, to, and the package.
fn list(root: &Tree) -> Vec<Diversion> {
    let text = root.read(format!("{DATABASE}/diversions")).unwrap_or_default();
    let text = String::from_utf8_lossy(&text);
    let lines: Vec<_> = text.lines().collect();
    lines.chunks_exact(3).map(|it| Diversion { from: it[0].into(), to: it[1].into() }).collect()
}

/// The editor moves the file, since dpkg-divert would leave a moment with none.
fn divert(root: &Tree, action: &str, path: &str) -> Result<()> {
    let backup = format!("{path}{BACKUP_SUFFIX}");
    dpkg(root, "dpkg-divert", &["--local", "--no-rename", "--divert", &backup, action, path])
}

fn dpkg(root: &Tree, tool: &str, arguments: &[&str]) -> Result<()> {
    let database = root.real_path(DATABASE)?;
    let database = database.to_str().context("the path of dpkg's database is not UTF-8")?;
    run_tool(tool, &[&["--admindir", database], arguments].concat()).map(drop)
}
