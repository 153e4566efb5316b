//! What systemd-shutdown does besides releasing storage still happens.

use crate::harness::{Action, Guest, Root, System, To};
use std::time::Duration;

const RELEASED: &str = "pivotdown: released everything";
const LOAD_KERNEL: &str = "kexec --load /usr/guest/vmlinuz --append console=ttyS0";

/// The guests' kernel has no Live Update Orchestrator, so a file stands in for its device.
const LIVE_UPDATE: &str = "touch /dev/liveupdate
    echo SYSTEMD_LUO_SERIALIZE_FD=7 >/run/guest/environment";

fn with_hook(script: &str) -> Guest {
    let mut guest = Guest::small().start();
    guest.run("root_minimal; cp /run/guest/busybox /run/initramfs/");
    guest.put("/run/initramfs/lib/dracut/hooks/pre-shutdown/10-wait.sh", script);
    guest
}

#[test]
fn ctrl_alt_del_ends_a_shutdown_that_is_stuck() {
    let mut guest = with_hook("/busybox sleep 7; echo stuck; /busybox sleep 999");
    guest.run("options rd.shutdown.timeout.hook=0");
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.expect("10-wait.sh: stuck");
    guest.monitor("sendkey ctrl-alt-delete");
    guest.end_within(Duration::from_secs(30)).assert_action(Action::Reboot).assert_lacks(RELEASED);
}

#[test]
fn the_minimum_uptime_is_waited_for() {
    let mut guest = Guest::small().start();
    let uptime: u64 =
        guest.run("root_minimal >/dev/null; cut -d . -f 1 /proc/uptime").parse().unwrap();
    let minimum = uptime + 15;
    guest.run(&format!("echo MINIMUM_UPTIME_USEC={minimum}000000 >/run/guest/environment"));
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&[RELEASED, "minimum uptime"]);
    // The kernel's log has a clock of its own, which starts a little later.
    assert!(ending.time_of("reboot: Power down") > minimum as f64 - 3.0);
}

#[test]
fn quiet_hides_the_line_of_success_and_no_other() {
    let mut guest = with_hook("echo a hook speaks");
    // As if the kernel had been booted with it, but with its own last line still shown.
    guest.run("echo quiet >/run/cmdline; mount --bind /run/cmdline /proc/cmdline");
    guest.run("echo 4 >/proc/sys/kernel/printk");
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_shows("a hook speaks").assert_lacks(RELEASED);
    assert!(ending.in_ram(RELEASED), "it is not in the kernel's log");
}

/// A file stands in for the hypervisor, so this shows that `kexec -e` runs, and not its hypercall.
#[test]
fn under_xen_a_kexec_goes_through_the_kexec_program_or_says_why_not() {
    let xen = "mount -t tmpfs xen /sys/hypervisor; echo xen >/sys/hypervisor/type";
    for (prepare, hint) in
        [("root_minimal", "`kexec -e`, which has failed"), ("root_bare", "not installed")]
    {
        let mut guest = Guest::small().on_stack().start();
        guest.run(&format!("{xen}; {prepare}"));
        let ending = guest.hand_over(To::Stage, "kexec");
        ending.assert_action(Action::Reboot).assert_order(&[RELEASED, "under Xen", hint]);
    }
}

#[test]
fn the_engine_leaves_a_live_update_to_systemd_and_the_stage_says_that_it_cannot() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{LOAD_KERNEL}; {LIVE_UPDATE}; pivotdown arm"));
    guest
        .hand_over(To::Stage, "kexec")
        .assert_action(Action::Kexec)
        .assert_shows("stores are lost");

    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!(
        "{LOAD_KERNEL}; {LIVE_UPDATE}; pivotdown arm
         mount --bind /run/guest/bin/pivotdown /usr/lib/systemd/systemd-shutdown"
    ));
    let ending = guest.hand_over(To::Systemd, "kexec");
    ending.assert_action(Action::Kexec).assert_lacks("changed into root pivot");
    ending.assert_order(&["leaving this kexec to systemd-shutdown", "systemd-shutdown[1]:"]);
}

#[test]
fn the_restore_leaves_to_systemd_only_a_kexec_that_hands_something_over() {
    // It speaks for a systemd that is new enough, and has a store to keep.
    let new_systemd = "#!/bin/sh
        case $* in
        *=Version) echo 261 ;;
        *NFileDescriptorStore*) echo NFileDescriptorStore=1; echo FileDescriptorStorePreserve=yes ;;
        *) exec /usr/bin/systemctl \"$@\" ;;
        esac";
    for (is_new, wipe, pivots) in [(true, 0, false), (false, 0, true), (true, 1, true)] {
        let (verb, action) = ("kexec", Action::Kexec);
        let mut guest = Guest::full(System::Debian13, Root::Stack).start();
        guest.run(&format!("echo rd.shutdown.wipe={wipe} >/etc/pivotdown.conf; pivotdown install"));
        guest.run("touch /dev/liveupdate; kexec --load /boot/vmlinuz-* --append console=ttyS0");
        if is_new {
            guest.put("/usr/local/bin/systemctl", new_systemd);
        }
        let ending = guest.shut_down(&format!("systemctl {verb}"));
        ending.assert_action(action);
        assert_eq!(ending.shows("changed into root pivot"), pivots);
    }
}
