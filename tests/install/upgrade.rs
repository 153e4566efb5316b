//! Trees that an earlier release installed into.

use crate::presets::enabled;
use crate::record::spoil;
use crate::released::{self, Release};
use crate::tree::Tree;
use crate::{RECORD, SETUPS, SYSTEMD, UNITS};
use std::collections::BTreeMap;

fn installed_by(release: &Release, entries: &[&str], command: &str) -> Tree {
    let tree = Tree::of(entries);
    let (status, said) = tree.call(&[release.executable().to_str().unwrap()], command);
    assert_eq!(status, Some(0), "{said}");
    tree
}

/// With no record, a file that differs from today's may be the user's work, and is kept as
/// NAME.edited. This leaves out those copies, and the directories that are there only for them.
fn without_copies(tree: &Tree) -> BTreeMap<String, (u32, String)> {
    let mut files = tree.files();
    let copies = Vec::from_iter(files.keys().filter(|it| it.ends_with(".edited")).cloned());
    files.retain(|name, (_, content)| {
        let holds_copy = copies.iter().any(|copy| copy.starts_with(&format!("{name}/")));
        !(copies.contains(name) || (content.is_empty() && holds_copy))
    });
    files
}

#[test]
#[ignore = "builds the earlier releases"]
fn they_are_uninstalled_whole_with_or_without_their_record() {
    for release in released::all() {
        for (entries, command, _) in SETUPS {
            let (tree, stock) = (installed_by(&release, entries, command), Tree::of(entries));
            tree.run("uninstall");
            assert_eq!(tree.state(), stock.state(), "{command} on {entries:?}");

            let tree = installed_by(&release, entries, command);
            spoil(&tree, None);
            tree.run("uninstall");
            assert_eq!(without_copies(&tree), stock.files(), "{command} on {entries:?}");
        }
    }
}

#[test]
#[ignore = "builds the earlier releases"]
fn an_upgrade_gives_what_a_new_installation_does() {
    for release in released::all() {
        for (entries, command, _) in SETUPS {
            let (new, stock) = (Tree::of(entries), Tree::of(entries));
            new.run(command);
            spoil(&new, Some(""));

            let tree = installed_by(&release, entries, command);
            tree.run("install --upgrade");
            let record = tree.read(RECORD);
            spoil(&tree, Some(""));
            assert_eq!(tree.state(), new.state(), "{command} on {entries:?}");
            spoil(&tree, Some(&record));
            tree.run("uninstall");
            assert_eq!(tree.files(), stock.files());

            let tree = installed_by(&release, entries, command);
            spoil(&tree, None);
            tree.run("install");
            let record = tree.read(RECORD);
            spoil(&tree, Some(""));
            let (upgraded, fresh) = (without_copies(&tree), new.files());
            let differs = |name: &&String| upgraded.get(*name) != fresh.get(*name);
            let is_directory = |name: &&String| tree.path(name).is_dir();
            let names = upgraded.keys().chain(fresh.keys());
            assert_eq!(names.filter(differs).find(|it| !is_directory(it)), None, "{command}");
            spoil(&tree, Some(&record));
            tree.run("uninstall");
            assert_eq!(without_copies(&tree), stock.files());
        }
    }
}

#[test]
#[ignore = "builds the earlier releases"]
fn an_engine_that_a_preset_enabled_is_disabled_again() {
    let Some(release) = released::at(released::FIRST) else { return };
    let tree = installed_by(&release, SYSTEMD, "install");
    let unit = "pivotdown-engine.service";
    tree.add(&format!("{UNITS}/sysinit.target.wants/{unit} -> /usr/lib/systemd/system/{unit}"));
    tree.run("install --upgrade");
    assert_eq!(enabled(&tree), ["pivotdown", "pivotdown-collect"]);
}

#[test]
#[ignore = "builds the earlier releases"]
fn they_still_undo_what_this_one_records() {
    for release in released::all() {
        let tree = Tree::of(SYSTEMD);
        let before = tree.state();
        tree.run("install --engine --shutdown-command=linux");
        tree.call(&[release.executable().to_str().unwrap()], "uninstall");
        assert_eq!(tree.state(), before);
    }
}
