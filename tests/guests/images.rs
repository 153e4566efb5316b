//! Images that carry the stage, on machines that have nothing else of ours.

use crate::harness::{Action, Ending, Guest, Root, System, To, executable, in_chroot};
use crate::hooks::WRITERS;
use std::fs;
use std::path::Path;
use std::process::Command;
use tempfile::TempDir;

const RELEASED: &str = "pivotdown: released everything";
const STOPPED: &str = "md: md0 stopped.";
const MODULE_RAN: &str = "50-packed: 3 words";

/// A module whose program no image has.
const MODULE: &str = r#"module packed 'phase = last\nprograms = seq' 'echo "$(seq 3 3) words"'"#;

/// Runs `script` on a system with our executable, `packaging/` and the module, to make /host/initrd.img.
fn build(system: System, script: &str) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    fs::copy(executable(), directory.path().join("pivotdown")).unwrap();
    let packaging = Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging");
    assert!(
        Command::new("cp")
            .arg("-r")
            .arg(packaging)
            .arg(directory.path())
            .status()
            .unwrap()
            .success()
    );
    let prelude = "install /host/pivotdown /usr/bin/; version=$(ls /lib/modules)";
    in_chroot(system, directory.path(), &format!("{WRITERS}{MODULE}\n{prelude}\n{script}"));
    directory
}

fn boot(system: System, directory: &TempDir) -> Guest {
    let setup = Guest::full(system, Root::Stack).initrd(&directory.path().join("initrd.img"));
    let mut guest = setup.boot();
    guest.run("rm /usr/local/bin/pivotdown; test -x /run/initramfs/shutdown");
    assert_eq!(guest.run("find / -xdev -name '*pivotdown*'"), "");
    guest
}

#[track_caller]
fn assert_clean(mut ending: Ending) {
    ending.assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
    ending.inspect().run("stack_is_clean");
}

fn built_by_dracut_and_restored_by_its_script(system: System) {
    let directory = build(
        system,
        r#"install -D -t /usr/lib/dracut/modules.d/99pivotdown /host/packaging/dracut/module-setup.sh
        echo 'echo "from the image"' >/tmp/hook
        dracut --no-hostonly --mdadmconf --compress "gzip -1" --add pivotdown \
            --include /tmp/hook /lib/dracut/hooks/shutdown/40-own.sh /host/initrd.img "$version""#,
    );
    let mut guest = boot(system, &directory);
    guest.put("/boot/new", fs::read(directory.path().join("initrd.img")).unwrap());
    guest.run("mv /boot/new /boot/initrd.img-*; test ! -e /run/initramfs/lib/dracut");
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_order(&[STOPPED, "40-own.sh: from the image", MODULE_RAN]);
    assert_clean(ending);
}

#[test]
fn built_by_dracut_106() {
    built_by_dracut_and_restored_by_its_script(System::Debian13);
}

#[test]
fn built_by_dracut_059() {
    built_by_dracut_and_restored_by_its_script(System::Debian12);
}

#[test]
fn built_by_initramfs_tools() {
    let directory = build(
        System::InitramfsTools,
        r#"install -t /usr/share/initramfs-tools/hooks /host/packaging/initramfs-tools/pivotdown
        echo PIVOTDOWN=y >/etc/initramfs-tools/conf.d/pivotdown
        mkinitramfs -o /host/initrd.img "$version""#,
    );
    let ending = boot(System::InitramfsTools, &directory).shut_down("systemctl poweroff");
    ending.assert_order(&[STOPPED, MODULE_RAN]);
    assert_clean(ending);
}

fn stock_image_with_a_pack_appended(system: System) {
    let directory = build(system, "pivotdown pack /host/pack");
    let stock = crate::harness::recipe(system.recipe()).join("initrd.img");
    let image =
        [fs::read(stock).unwrap(), fs::read(directory.path().join("pack")).unwrap()].concat();
    fs::write(directory.path().join("initrd.img"), &image).unwrap();
    let mut guest = boot(system, &directory);
    guest.put("/boot/new", image);
    let ending = guest.shut_down("mv /boot/new /boot/initrd.img-*; systemctl poweroff");
    ending.assert_order(&[STOPPED, MODULE_RAN]);
    assert_clean(ending);
}

#[test]
fn appended_to_dracut_106() {
    stock_image_with_a_pack_appended(System::Debian13);
}

#[test]
fn appended_to_dracut_059() {
    stock_image_with_a_pack_appended(System::Debian12);
}

#[test]
fn appended_to_initramfs_tools() {
    stock_image_with_a_pack_appended(System::InitramfsTools);
}

#[test]
fn stock_initramfs_tools_gets_a_pivot_and_runs_a_finalrd_hook() {
    let mut guest = Guest::full(System::InitramfsTools, Root::Stack).start();
    guest.run("test ! -e /run/initramfs/shutdown; pivotdown install");
    guest.put(
        "/usr/share/finalrd/count.finalrd",
        r#"#!/bin/sh -e
        [ "$1" = setup ] || exec factor 91
        . /usr/share/initramfs-tools/hook-functions
        copy_exec /usr/bin/factor"#,
    );
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_order(&[STOPPED, "50-count.finalrd: 91: 7 13"]);
    assert_clean(ending);
}

/// The same path as at boot, without the cost of one.
#[test]
fn an_unpacked_pack_arms_a_root_that_runs_its_modules() {
    let directory = build(System::Debian13, "pivotdown pack /host/pack");
    let mut guest = Guest::small().on_stack().start();
    guest.put("/run/pack", fs::read(directory.path().join("pack")).unwrap());
    guest.run(
        "mkdir /run/image; cd /run/image; mkdir dev proc run sys
         zcat /run/pack | busybox cpio -id; cp /usr/bin/busybox .
         unshare --mount sh -ec 'mount --bind . .; cd \"$PWD\"
             for mount in dev proc run sys; do mount --bind /$mount $mount; done
             chroot . /busybox sh /pivotdown/arm.sh'
         cd /; rm -r /run/image; test -x /run/initramfs/shutdown; test ! -e /run/initramfs/bin/sh",
    );
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_order(&[STOPPED, MODULE_RAN]).assert_shows(RELEASED).assert_stack_released();
}
