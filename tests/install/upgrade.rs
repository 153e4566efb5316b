//! Trees that the first release installed into.

use crate::presets::enabled;
use crate::record::spoil;
use crate::released::{self, Release};
use crate::tree::Tree;
use crate::{RECORD, SETUPS, SYSTEMD, UNITS};

fn installed_by(release: &Release, entries: &[&str], command: &str) -> Tree {
    let tree = Tree::of(entries);
    let (status, said) = tree.call(&[release.executable().to_str().unwrap()], command);
    assert_eq!(status, Some(0), "{said}");
    tree
}

#[test]
fn they_are_uninstalled_whole_with_or_without_their_record() {
    let Some(release) = released::first() else { return };
    for (entries, command, _) in SETUPS {
        let (tree, stock) = (installed_by(release, entries, command), Tree::of(entries));
        tree.run("uninstall");
        assert_eq!(tree.state(), stock.state(), "{command} on {entries:?}");

        let tree = installed_by(release, entries, command);
        spoil(&tree, None);
        tree.run("uninstall");
        assert_eq!(tree.files(), stock.files(), "{command} on {entries:?}");
        assert!(!tree.has(&format!("{UNITS}/finalrd.service.d")));
    }
}

#[test]
fn an_upgrade_gives_what_a_new_installation_does() {
    let Some(release) = released::first() else { return };
    for (entries, command, _) in SETUPS {
        let (new, stock) = (Tree::of(entries), Tree::of(entries));
        new.run(command);
        spoil(&new, Some(""));
        for (upgrade, has_record) in [("install --upgrade", true), ("install", false)] {
            let tree = installed_by(release, entries, command);
            if !has_record {
                spoil(&tree, None);
            }
            tree.run(upgrade);
            let record = tree.read(RECORD);
            spoil(&tree, Some(""));
            assert_eq!(tree.state(), new.state(), "{upgrade} after {command} on {entries:?}");
            spoil(&tree, Some(&record));
            tree.run("uninstall");
            assert_eq!(tree.files(), stock.files());
        }
    }
}

#[test]
fn an_engine_that_a_preset_enabled_is_disabled_again() {
    let Some(release) = released::first() else { return };
    let tree = installed_by(release, SYSTEMD, "install");
    let unit = "pivotdown-engine.service";
    tree.add(&format!("{UNITS}/sysinit.target.wants/{unit} -> /usr/lib/systemd/system/{unit}"));
    tree.run("install --upgrade");
    assert_eq!(enabled(&tree), ["pivotdown", "pivotdown-collect"]);
}

#[test]
fn the_first_release_still_undoes_what_this_one_records() {
    let Some(release) = released::first() else { return };
    let tree = Tree::of(SYSTEMD);
    let before = tree.state();
    tree.run("install --engine --shutdown-command=linux");
    tree.call(&[release.executable().to_str().unwrap()], "uninstall");
    assert_eq!(tree.state(), before);
}
