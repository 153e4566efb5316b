//! Trees with a read-only /usr or /var.

use crate::SYSTEMD;
use crate::tree::{EXECUTABLE, Tree};
use std::process::Command;

/// Only a bind mount in a namespace of its own is read-only, never a file system.
const UNSHARE: [&str; 4] = ["unshare", "--user", "--map-root-user", "--mount"];
const BIND: &str = r#"mount --bind -o ro "$0" "$0" && exec "$@""#;

macro_rules! needs_namespaces {
    () => {
        needs!("unshare mount");
        if !Command::new("unshare")
            .args(&UNSHARE[1..])
            .arg("true")
            .output()
            .unwrap()
            .status
            .success()
        {
            return crate::skip::report("user namespaces");
        }
    };
}

#[track_caller]
fn with_read_only(tree: &Tree, directory: &str, status: i32, arguments: &str) -> String {
    let directory = tree.path(directory);
    let program = [&UNSHARE[..], &["sh", "-c", BIND, directory.to_str().unwrap(), EXECUTABLE]];
    let (actual, said) = tree.call(&program.concat(), arguments);
    assert_eq!(actual, Some(status), "{arguments}: {said}");
    said
}

#[test]
fn install_needs_to_write_only_in_etc() {
    needs_namespaces!();
    for (directory, executable) in [("usr", "opt/pivotdown/bin"), ("var", "usr/local/bin")] {
        let tree = Tree::of(&[SYSTEMD, &["var/"]].concat());
        let before = tree.files();
        let said = with_read_only(&tree, directory, 0, "install --engine");
        assert!(said.contains("is read-only"), "{said}");
        let unit = tree.read("etc/systemd/system/pivotdown.service");
        assert!(unit.contains(&format!("ExecStop=/{executable}/pivotdown ")), "{unit}");
        assert!(tree.has(&format!("{executable}/pivotdown")));
        with_read_only(&tree, directory, 0, "uninstall");
        assert_eq!(tree.files(), before);
    }
}

#[test]
fn the_shutdown_command_is_refused_before_anything_changes() {
    needs_namespaces!();
    let tree = Tree::of(SYSTEMD);
    tree.run("install");
    let before = tree.state();
    let said = with_read_only(&tree, "usr", 1, "install --engine --shutdown-command");
    assert!(said.contains("/sbin/shutdown: its file system is read-only"), "{said}");
    assert_eq!(tree.state(), before);
}

#[test]
fn uninstall_does_all_that_it_can_and_the_next_run_the_rest() {
    needs_namespaces!();
    for (command, status, left) in [
        ("install --engine", 0, "nothing runs any more"),
        ("install --engine --shutdown-command", 1, "cannot remove /sbin/shutdown: Read-only"),
    ] {
        let tree = Tree::of(SYSTEMD);
        let before = tree.state();
        tree.run(command);
        let said = with_read_only(&tree, "usr", status, "uninstall");
        assert!(said.contains(left), "{said}");
        assert!(!tree.state().keys().any(|it| it.starts_with("etc") && it.contains("pivotdown")));
        assert_eq!(tree.run("install --upgrade"), "nothing to upgrade\n");
        tree.run("uninstall");
        assert_eq!(tree.state(), before);
    }
}
