//! Kills `install` and `uninstall` before each system call that changes the tree.

use crate::tree::{EXECUTABLE, Tree};
use crate::{RECORD, SYSTEMD, SYSVINIT};
use std::collections::BTreeMap;
use std::fs;

/// Writing fills only temporary files, which one of these then renames.
const CHANGES: &str = "/^(rename|unlink|link|symlink|mkdir|rmdir|f?chmod)";
const ALL_PARTS: &str = "install --engine --shutdown-command=linux";

/// Each call that succeeded, as its name and its number among the calls of that name.
fn steps(tree: &Tree, command: &str) -> Vec<(String, usize)> {
    let log = tempfile::NamedTempFile::new().unwrap();
    let strace = ["strace", "-o", log.path().to_str().unwrap(), "--trace", CHANGES, EXECUTABLE];
    let (status, said) = tree.call(&strace, command);
    assert_eq!(status, Some(0), "{said}");
    let (mut counts, mut steps) = (BTreeMap::<_, usize>::new(), Vec::new());
    for line in fs::read_to_string(log.path()).unwrap().lines() {
        let Some((name, _)) = line.split_once('(') else { continue };
        let count = counts.entry(name.to_owned()).or_default();
        *count += 1;
        // A temporary file gets its mode just before it is renamed.
        if line.ends_with("= 0") && name != "fchmod" {
            steps.push((name.to_owned(), *count));
        }
    }
    steps
}

#[track_caller]
fn assert_shutdown_works(tree: &Tree, step: &str) {
    assert!(tree.has("sbin/shutdown"), "no shutdown after {step}");
    if let Ok(target) = fs::read_link(tree.path("sbin/shutdown")) {
        let target = target.to_str().unwrap();
        let is_whole = || fs::read(tree.path(&target[1..])).ok() == fs::read(EXECUTABLE).ok();
        assert!(target == "../bin/systemctl" || is_whole(), "{target} after {step}");
    }
}

/// After each kill, the same command finishes the job, and `uninstall` undoes it.
fn kill_at_each_step(entries: &[&str], prepare: impl Fn(&Tree), command: &str) {
    let new_tree = || {
        let tree = Tree::of(&[entries, &["var/lib/"]].concat());
        prepare(&tree);
        tree
    };
    let without_record = |tree: &Tree| {
        let mut state = tree.state();
        state.remove(RECORD);
        state
    };
    let model = new_tree();
    let steps = steps(&model, command);
    assert!(steps.len() > 10, "{steps:?}");
    let finished = without_record(&model);
    model.run("uninstall");
    let clean = model.state();

    for (name, number) in steps {
        let inject = format!("--inject={name}:signal=KILL:when={number}");
        let step = format!("{command} {inject}");
        for finishes in [false, true].into_iter().take(if command == "uninstall" { 1 } else { 2 }) {
            let tree = new_tree();
            let (status, said) =
                tree.call(&["strace", "-o/dev/null", &inject, EXECUTABLE], command);
            assert_eq!(status, None, "{step}: {said}");
            assert_shutdown_works(&tree, &step);
            if finishes {
                tree.run(command);
                assert_eq!(without_record(&tree), finished, "{step}");
            }
            tree.run("uninstall");
            assert_eq!(tree.state(), clean, "{step}");
        }
    }
}

#[test]
fn install_can_be_killed() {
    needs!("strace");
    kill_at_each_step(SYSVINIT, |_| (), ALL_PARTS);
}

#[test]
fn uninstall_can_be_killed() {
    needs!("strace");
    kill_at_each_step(SYSTEMD, |tree| drop(tree.run(ALL_PARTS)), "uninstall");
}

/// The links move to the package's executable, and the copy goes.
#[test]
fn an_upgrade_to_a_package_can_be_killed() {
    needs!("strace");
    let prepare = |tree: &Tree| {
        tree.run(ALL_PARTS);
        tree.add_package();
    };
    kill_at_each_step(SYSTEMD, prepare, "install --upgrade");
}
