//! What systemd's own tools make of an installed tree.

use crate::tree::Tree;
use crate::{SYSTEMD, UNITS};

const FEDORA: &str = "usr/lib/systemd/system-preset/99-default-disable.preset = disable *\n";
/// With no rule for a unit, systemd enables it.
const DEBIAN: &str = "usr/lib/systemd/system-preset/90-systemd.preset = enable remote-fs.target\n";

pub fn enabled(tree: &Tree) -> Vec<&'static str> {
    let is_linked = |unit: &&str| tree.has(&format!("{UNITS}/sysinit.target.wants/{unit}.service"));
    ["pivotdown", "pivotdown-collect", "pivotdown-engine"].into_iter().filter(is_linked).collect()
}

fn packaged() -> Tree {
    let tree = Tree::of(SYSTEMD);
    tree.add_package();
    tree
}

#[test]
fn a_first_boot_enables_what_was_installed_and_no_more() {
    needs!("systemctl");
    for (presets, is_packaged) in [(FEDORA, false), (FEDORA, true), (DEBIAN, false), (DEBIAN, true)]
    {
        let tree = if is_packaged { packaged() } else { Tree::of(SYSTEMD) };
        tree.add(presets);
        for (command, count) in [("install", 2), ("install --engine", 3), ("uninstall --engine", 2)]
        {
            tree.run(command);
            let before = enabled(&tree);
            tree.tool("systemctl", &["preset-all"]);
            assert_eq!((enabled(&tree), before.len()), (before, count), "{command}, {presets}");
        }
    }
}

#[test]
fn an_upgrade_keeps_what_systemctl_did_and_uninstall_undoes_it() {
    needs!("systemctl");
    let tree = packaged();
    let before = tree.files();
    tree.run("install");
    tree.tool("systemctl", &["disable", "pivotdown"]);
    tree.tool("systemctl", &["enable", "pivotdown-engine"]);
    tree.run("install --upgrade");
    assert_eq!(enabled(&tree), ["pivotdown-collect", "pivotdown-engine"]);
    tree.tool("systemctl", &["enable", "pivotdown"]);
    tree.run("uninstall");
    assert_eq!(tree.files(), before);
}
