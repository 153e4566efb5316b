//! The scripts of the .deb, run by dpkg on a tree, with `DPKG_ROOT`.

use crate::{BUILT, output_of, released};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

const WANTS: &str = "etc/systemd/system/sysinit.target.wants";
const BOTH: [&str; 2] = ["pivotdown-collect.service", "pivotdown.service"];

struct Root(TempDir);

impl Root {
    fn new() -> Self {
        let root = Self(TempDir::new().unwrap());
        // deb-systemd-helper follows the presets only in a tree that has systemctl.
        root.sh("mkdir -p var/lib/dpkg/updates usr/bin usr/sbin usr/lib/systemd etc/systemd/system
             ln -s usr/lib usr/sbin .; ln -s ../bin/systemctl usr/sbin/shutdown
             touch var/lib/dpkg/status; install /dev/null usr/bin/systemctl
             install /dev/null usr/lib/systemd/systemd");
        root
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    fn sh(&self, script: &str) -> String {
        output_of(Command::new("sh").args(["-ec", script]).current_dir(self.0.path()))
    }

    /// Returns what it and the scripts printed on standard error.
    #[track_caller]
    fn dpkg(&self, arguments: &str) -> String {
        self.sh(&format!(
            "dpkg --root=\"$PWD\" --force-script-chrootless --force-not-root --force-bad-path \
             --force-unsafe-io --log=/dev/null {arguments} 2>&1 >/dev/null"
        ))
    }

    #[track_caller]
    fn install(&self) {
        let said = self.dpkg(&format!("--install '{}'", BUILT.deb.display()));
        assert!(!said.contains("error") && !said.contains("not be active"), "{said}");
    }

    fn enabled(&self) -> Vec<String> {
        let links = fs::read_dir(self.path(WANTS)).into_iter().flatten().flatten();
        let mut names: Vec<_> = links.map(|it| it.file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// As the first release's package leaves it. Its scripts know no `DPKG_ROOT`, and must not run.
    fn add_old_package(&self, deb: &Path) {
        self.sh(&format!(
            "dpkg-deb --raw-extract '{}' old; rm old/DEBIAN/p*; dpkg-deb -Znone --build old; rm -r old",
            deb.display()
        ));
        self.dpkg("--install old.deb");
        self.sh("usr/bin/pivotdown install --root .");
    }
}

#[test]
fn it_enables_the_units_but_not_the_engine_and_a_purge_leaves_nothing() {
    let root = Root::new();
    root.install();
    assert_eq!(root.enabled(), BOTH);
    assert_eq!(root.sh("find etc -type f"), "");
    root.sh("usr/bin/pivotdown install --engine --shutdown-command=linux --root .");
    root.install();
    assert_eq!(root.enabled().len(), 3);
    root.dpkg("--remove pivotdown");
    assert_eq!(root.sh("find etc ! -type d; readlink sbin/shutdown"), "../bin/systemctl\n");
    root.install();
    assert_eq!(root.enabled(), BOTH);
    root.dpkg("--purge pivotdown");
    assert_eq!(root.sh("find . -name '*pivotdown*'"), "");
}

#[test]
fn what_the_administrator_has_disabled_stays_so() {
    let root = Root::new();
    root.sh(
        "mkdir etc/systemd/system-preset; echo 'disable *' >etc/systemd/system-preset/10.preset",
    );
    root.install();
    assert_eq!(root.enabled(), [""; 0]);

    for (command, left) in [
        ("systemctl --root=\"$PWD\" disable pivotdown", &BOTH[..1]),
        ("usr/bin/pivotdown uninstall --root .", &[]),
    ] {
        let root = Root::new();
        root.install();
        root.sh(command);
        root.install();
        assert_eq!(root.enabled(), left, "{command}");
        root.dpkg("--remove pivotdown");
        root.install();
        assert_eq!(root.enabled(), [""; 0], "{command}");
    }
}

#[test]
fn a_removal_does_not_fail() {
    let root = Root::new();
    root.install();
    root.sh("usr/bin/pivotdown install --shutdown-command --root .
         echo '{\"version\": 99}' >var/lib/pivotdown/installed.json");
    root.dpkg("--remove pivotdown");
    assert_eq!(root.sh("find etc ! -type d; readlink sbin/shutdown"), "../bin/systemctl\n");

    root.install();
    root.sh("rm usr/bin/pivotdown");
    assert!(root.dpkg("--purge pivotdown").contains("the above is left"));
    assert_eq!(root.sh("find . -name '*pivotdown*'"), "");
}

#[test]
#[ignore = "builds the earlier releases"]
fn an_upgrade_from_the_first_release_keeps_it_on_or_off() {
    let Some(release) = released::at(released::FIRST) else { return };
    let old = tempfile::NamedTempFile::new().unwrap();
    fs::write(old.path(), release.package("deb")).unwrap();
    for (command, enabled) in [
        (":", &BOTH[..]),
        ("systemctl --root=\"$PWD\" preset-all", &BOTH),
        ("systemctl --root=\"$PWD\" disable pivotdown", &BOTH[..1]),
        ("usr/bin/pivotdown uninstall --root .", &[]),
    ] {
        let root = Root::new();
        root.add_old_package(old.path());
        root.sh(command);
        root.install();
        assert_eq!(root.enabled(), enabled, "{command}");
        assert_eq!(root.sh("find etc -type f"), "", "{command}");
    }
}
