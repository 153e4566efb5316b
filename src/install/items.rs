//! The items that a setup needs: those of its init, and those that all inits share.

use super::executable;
use super::record::Installation;
use crate::fs::Tree;
use crate::fs::paths::OWN_EXECUTABLE;
use crate::hooks::{PACKAGED_MODULES, SHIPPED};
use crate::init::{Item, Setup, package};
use anyhow::{Context, Result, ensure};
use std::fs;

pub const SHUTDOWN_COMMAND: &str = "/sbin/shutdown";
pub const DIALECT_PATH: &str = "/etc/pivotdown.conf.d/50-shutdown-command.conf";
const LINUX_DIALECT: &str =
    "# Written by `pivotdown install --shutdown-command=linux`.\nrd.shutdown.dialect=linux\n";

/// In the order in which to write them: none comes before one that it needs.
pub fn all(root: &Tree, wanted: &Installation, owns_executable: bool) -> Result<Vec<Item>> {
    let Installation { init, setup } = wanted;
    ensure!(
        wanted.does_anything(),
        "{init} has no pivot of its own: use `pivotdown install --engine`"
    );
    let mut items = Vec::new();
    if owns_executable || !executable::is_this_one(root, &setup.executable) {
        let content = fs::read(OWN_EXECUTABLE).context("cannot read our own executable")?;
        items.push(Item::file(&setup.executable, content, 0o755));
    }
    items.extend(modules(root));
    items.extend(init.items(root, setup)?);
    items.extend(shutdown_command(setup));
    Ok(items)
}

pub fn modules(root: &Tree) -> Vec<Item> {
    let files = if package::is_installed(root) { &[] } else { SHIPPED };
    let path_of = |name| format!("{PACKAGED_MODULES}/{name}");
    files.iter().map(|file| Item::file(path_of(file.path), file.content, file.mode)).collect()
}

pub fn shutdown_command(setup: &Setup) -> Vec<Item> {
    let dialect = setup.linux_dialect.then(|| Item::file(DIALECT_PATH, LINUX_DIALECT, 0o644));
    let link = Item::link(SHUTDOWN_COMMAND, &setup.executable).at_system_path();
    dialect.into_iter().chain([link]).filter(|_| setup.shutdown_command).collect()
}

/// The executable has its own copy of the modules, so they need not be on the disk.
pub fn is_module(path: &str) -> bool {
    path.starts_with(PACKAGED_MODULES)
}

pub fn is_executable(path: &str) -> bool {
    executable::PATHS.contains(&path)
}
