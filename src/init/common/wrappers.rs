//! Scripts that replace `halt`, `poweroff` and `reboot`, where an init's own would miss the engine.

use super::package::with_executable;
use crate::fs::Tree;
use crate::init::setup::{Item, Setup};

pub const COMMANDS: [&str; 3] = ["halt", "poweroff", "reboot"];
const SCRIPT: &str = include_str!("../../../packaging/inits/command");

/// Replaces each command wherever it is, and provides it in `/sbin` in any case.
pub fn items(root: &Tree, setup: &Setup, names: &[&str]) -> Vec<Item> {
    let real_path = |path: &str| root.real_path_nofollow(path).ok();
    let mut items: Vec<Item> = Vec::new();
    for name in names {
        for directory in ["/sbin", "/usr/sbin", "/bin", "/usr/bin"] {
            let path = format!("{directory}/{name}");
            // With a merged /usr, several of these paths are one file.
            if (directory == "/sbin" || root.symlink_metadata(&path).is_ok())
                && !items.iter().any(|item| real_path(&item.path) == real_path(&path))
            {
                items
                    .push(Item::file(path, with_executable(SCRIPT, setup), 0o755).at_system_path());
            }
        }
    }
    items
}
