//! `--shutdown-command`: its dialect, and the other owners of /sbin/shutdown.

use crate::tree::Tree;
use crate::{SYSTEMD, SYSVINIT};

const OPTIONS: &str = "etc/pivotdown.conf.d/50-shutdown-command.conf";

#[test]
fn the_dialect_is_remembered_until_it_is_changed_or_uninstalled() {
    let tree = Tree::of(SYSTEMD);
    tree.run("install");
    let plain = tree.state();
    assert!(!tree.run("install --shutdown-command=linux").contains("meanings"));
    for command in
        ["install", "install --shutdown-command", "install --engine", "uninstall --engine"]
    {
        tree.run(command);
        assert!(tree.read(OPTIONS).ends_with("\nrd.shutdown.dialect=linux\n"), "{command}");
    }
    assert!(tree.run("install --shutdown-command=bsd").contains("--shutdown-command=linux"));
    tree.run("install --shutdown-command");
    assert!(!tree.has(OPTIONS));
    tree.run("install --shutdown-command=linux");
    tree.run("uninstall --shutdown-command");
    assert_eq!(tree.state(), plain);
    tree.run("install --shutdown-command");
    assert!(tree.has(OPTIONS));
}

#[test]
fn another_tool_s_wrapper_is_named() {
    assert!(!Tree::of(SYSVINIT).run("install --shutdown-command").contains("warning"));
    let wrapper = ["lib/guard/guard = #!/bin/sh\n", "sbin/shutdown -> /lib/guard/guard"];
    let tree = Tree::of(&[SYSVINIT, &wrapper].concat());
    let before = tree.state();
    let said = tree.run("install --shutdown-command");
    assert!(said.contains("warning: moving /sbin/shutdown") && said.contains("/lib/guard/guard"));
    assert!(!tree.run("install --shutdown-command").contains("warning"));
    tree.run("uninstall");
    assert_eq!(tree.state(), before);
}

/// Installs a package with no scripts, whose `shutdown` holds its version.
fn install_owner(tree: &Tree, path: &str, version: &str) {
    let control = format!(
        "deb/DEBIAN/control = Package: owner\nVersion: {version}\nArchitecture: all\n\
         Maintainer: none\nDescription: owns shutdown\n"
    );
    let source = Tree::of(&[&control, &format!("deb/{path} = {version}")]);
    let mut build = std::process::Command::new("sh");
    build.args(["-c", "chmod -R 755 deb && dpkg-deb --build deb"]).current_dir(source.path(""));
    assert!(build.output().unwrap().status.success());
    let deb = source.path("deb.deb");
    let options = ["--force-not-root", "--force-bad-path", "--log=/dev/null", "--install"];
    tree.tool("dpkg", &[&options[..], &[deb.to_str().unwrap()]].concat());
}

#[test]
fn dpkg_sends_the_owner_s_upgrade_to_the_backup() {
    needs!("dpkg dpkg-deb dpkg-divert dpkg-query");
    for path in ["sbin/shutdown", "usr/sbin/shutdown"] {
        let tree =
            Tree::of(&[SYSTEMD, &["var/lib/dpkg/updates/", "var/lib/dpkg/status = "]].concat());
        install_owner(&tree, path, "1");
        tree.run("install --shutdown-command");
        install_owner(&tree, path, "2");
        assert_eq!(tree.link(path), "/usr/local/bin/pivotdown");
        crate::record::spoil(&tree, None);
        tree.run("uninstall");
        assert_eq!(tree.read(path), "2");
        assert_eq!(tree.read("var/lib/dpkg/diversions"), "");
    }
}
