//! What every system must show.

use crate::harness::{Action, Ending, Guest, Setup, package, recipe};
use std::fs;

pub const RELEASED: &str = "pivotdown: released everything";

/// Starts the guest, and installs the .deb.
pub fn with_package(setup: &Setup) -> Guest {
    let deb = package("deb", &[]);
    with_deb(setup.start(), &deb)
}

pub fn with_deb(mut guest: Guest, deb: &[u8]) -> Guest {
    guest.put("/tmp/pivotdown.deb", deb);
    guest.run("rm /usr/local/bin/pivotdown; dpkg --install /tmp/pivotdown.deb");
    guest
}

/// Powers off through the stage, and on the next boot through the engine too. Each time `judge` sees
/// the end, the file that was left unsynced is there afterwards, and `last` says clean.
pub fn shut_down_both_ways(mut guest: Guest, judge: impl Fn(&mut Ending)) -> Guest {
    for has_engine in [false, true] {
        let mut ending = power_off(guest, has_engine);
        judge(&mut ending);
        guest = ending.boot_again();
        assert_all_was_kept(&mut guest, has_engine);
    }
    guest
}

/// Leaves a file unsynced, and goes down through the stage, or through the engine and the stage.
pub fn power_off(mut guest: Guest, has_engine: bool) -> Ending {
    if has_engine {
        guest.run("pivotdown install --engine");
    }
    guest.run("pivotdown check");
    let ending = guest.shut_down(&format!("echo {has_engine} >/var/precious; systemctl poweroff"));
    ending.assert_action(Action::PowerOff).assert_shows(RELEASED);
    assert_eq!(ending.shows("systemd-shutdown[1]: "), !has_engine);
    ending
}

/// For the boot after [`power_off`].
pub fn assert_all_was_kept(guest: &mut Guest, had_engine: bool) {
    assert_eq!(guest.run("cat /var/precious"), had_engine.to_string());
    let last = guest.run("pivotdown last");
    assert!(last.lines().next().is_some_and(|line| line.ends_with(": clean")), "{last}");
}

pub fn assert_stack_is_down(ending: &mut Ending) {
    ending.assert_stack_released();
    ending.inspect().run("stack_is_clean; ext4_is_clean /dev/vda2");
}

pub fn assert_plain_root_is_down(ending: &mut Ending) {
    assert!(ending.unmounted("vdb"));
    ending.inspect().run("ext4_is_clean /dev/vdb; ext4_is_clean /dev/vda2");
}

/// Goes down through the stage, and the engine if that is installed, into the installed kernel.
pub fn kexec(mut guest: Guest) -> Ending {
    guest.run("kexec --load /boot/vmlinuz-* --append console=ttyS0");
    let ending = guest.shut_down("systemctl kexec");
    ending.assert_action(Action::Kexec).assert_shows(RELEASED);
    ending
}

/// For the guests of `recipes/two-kernels.sh`. `upgrade` installs the new kernel, of this release. The old
/// image is restored all the same, and the new one only once it has booted.
pub fn shut_down_around_an_upgrade(mut guest: Guest, upgrade: impl Fn(&mut Guest, &str)) {
    let release = fs::read_to_string(recipe("two-kernels").join("new/version")).unwrap();
    upgrade(&mut guest, release.trim());
    for (has_engine, booted, other) in [(false, "old", "new"), (true, "new", "old")] {
        let mut ending = power_off(guest, has_engine);
        ending.assert_shows(&format!("this is the {booted} image"));
        ending.assert_lacks(&format!("this is the {other} image"));
        assert_plain_root_is_down(&mut ending);
        guest = ending.boot_again();
        assert_eq!(guest.run("uname -r"), release.trim());
        assert_all_was_kept(&mut guest, has_engine);
    }
}

/// Adds a module that applies always, and may use `programs`.
pub fn add_module(guest: &mut Guest, phase: &str, programs: &str, script: &str) {
    let manifest = format!("phase = {phase}\nprograms = {programs}\n");
    guest.put("/etc/pivotdown/modules/test/manifest", manifest);
    guest.put("/etc/pivotdown/modules/test/run", format!("#!/bin/sh\n{script}\n"));
}
