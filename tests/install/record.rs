//! With the record lost, damaged or out of date, both commands go by what they find.

use crate::tree::Tree;
use crate::{RECORD, SETUPS, SYSTEMD, UNITS};
use std::fs;

/// `None` loses the record with its directory.
pub fn spoil(tree: &Tree, text: Option<&str>) {
    match text {
        Some(text) => fs::write(tree.path(RECORD), text).unwrap(),
        None => fs::remove_dir_all(tree.path("var/lib/pivotdown")).unwrap(),
    }
}

#[test]
fn uninstall_needs_no_record() {
    let texts = [None, Some(""), Some(r#"{"version": 1, "#)].into_iter().cycle();
    for ((entries, command, _), text) in SETUPS.into_iter().zip(texts) {
        let tree = Tree::of(entries);
        let before = tree.files();
        tree.run(command);
        spoil(&tree, text);
        assert_eq!(tree.run("uninstall").contains("is damaged"), text.is_some());
        assert_eq!(tree.files(), before, "{command} on {entries:?}");
    }
}

#[test]
fn install_finds_its_parts_and_one_more_round_loses_nothing() {
    let texts = [Some(""), None].into_iter().cycle();
    for ((entries, command, _), text) in SETUPS.into_iter().zip(texts) {
        let tree = Tree::of(entries);
        let before = tree.files();
        tree.run(command);
        spoil(&tree, text);
        let said = tree.run("install");
        assert!(said.starts_with("installed already"), "{command} on {entries:?}: {said}");
        tree.run("uninstall");
        assert_eq!(tree.files(), before, "{command} on {entries:?}");
    }
}

#[test]
fn a_record_from_an_older_image_misses_no_part() {
    let tree = Tree::of(SYSTEMD);
    let before = tree.files();
    tree.run("install");
    let older = tree.read(RECORD);
    tree.run("install --engine --shutdown-command=linux");
    spoil(&tree, Some(&older));
    assert!(tree.run("install").starts_with("installed already"));
    spoil(&tree, Some(&older));
    tree.run("uninstall");
    assert_eq!(tree.files(), before);
}

#[test]
fn without_a_record_an_edit_is_still_kept_and_a_lost_command_put_back() {
    let tree = Tree::of(SYSTEMD);
    tree.run("install --shutdown-command");
    spoil(&tree, None);
    let unit = format!("{UNITS}/pivotdown.service");
    let edited = tree.read(&unit) + "# mine\n";
    tree.add(&format!("{unit} = {edited}"));
    fs::remove_file(tree.path("usr/sbin/shutdown")).unwrap();
    tree.run("uninstall");
    assert_eq!(tree.read(&format!("{unit}.edited")), edited);
    assert_eq!(tree.link("usr/sbin/shutdown"), "../bin/systemctl");
}

#[test]
fn what_only_looks_like_ours_stays() {
    let tree = Tree::of(SYSTEMD);
    tree.add_package();
    let unit = tree.read("usr/lib/systemd/system/pivotdown.service");
    tree.add(&format!("{UNITS}/pivotdown.service = {unit}# as after systemctl edit --full\n"));
    tree.add(&format!("{UNITS}/pivotdown-collect.service -> /dev/null"));
    tree.add("etc/systemd/system-preset/90-pivotdown.preset = disable pivotdown*\n");
    tree.add("usr/sbin/reboot = #!/bin/sh\nexec /usr/bin/pivotdown shutdown -r now\n");
    tree.add("usr/local/bin/pivotdown = a build of mine");
    let before = tree.state();
    assert_eq!(tree.run("uninstall"), "not installed: nothing changed\n");
    assert_eq!(tree.run("install --upgrade"), "nothing to upgrade\n");
    tree.run("install");
    tree.run("uninstall");
    assert_eq!(tree.state(), before);
}
