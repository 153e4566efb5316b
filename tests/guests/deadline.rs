//! `rd.shutdown.deadline` and `shutdown --deadline`. Times are by the guest kernel's clock.

use crate::harness::{Action, Bus, Ending, Guest, To, recipe, shown};
use crate::inspect::{add_hook, assert_has, installed, next_boot_on_stack};

pub const STUBBORN: &str = include_str!("stubborn.sh");

#[track_caller]
fn assert_off_within(ending: &Ending, seconds: f64) {
    ending.assert_action(Action::PowerOff);
    assert!(ending.seconds() <= seconds, "it took {} s", ending.seconds());
    assert!(!ending.key_in_ram(1), "the volume key is still in RAM");
}

/// Checks the disks first, and returns what `last` says.
#[track_caller]
fn last_with_clean_disks(ending: &mut Ending) -> String {
    ending
        .inspect()
        .run("stack_is_clean; mount /dev/vg/root /mnt; seq 20000 | cmp - /mnt/precious");
    next_boot_on_stack(ending).run("mount /dev/vda2 /boot; pivotdown collect; pivotdown last")
}

#[test]
fn a_service_that_never_stops_is_killed_in_time_to_release_the_storage() {
    let mut guest = installed();
    guest.run(&format!("{STUBBORN}stubborn infinity; writer"));
    let check = guest.run(
        "echo rd.shutdown.wipe rd.shutdown.root=minimal >/etc/pivotdown.conf; pivotdown check",
    );
    assert_has(&check, &["stubborn.service may take for ever", "at most 4", "will take about "]);
    guest.run("echo rd.shutdown.deadline=80 rd.shutdown.root=minimal >/etc/pivotdown.conf");
    let mut ending = guest.shut_down("systemctl poweroff");
    assert_off_within(&ending, 100.0);
    ending.assert_shows("no longer waiting for services").assert_stack_released();
    let last = last_with_clean_disks(&mut ending);
    assert_has(&last, &["stubborn.service was killed at the deadline", "writer.service", "wiped"]);
}

#[test]
fn an_emergency_asks_no_service_and_leaves_clean_disks_and_no_key() {
    let mut guest = installed();
    guest.run(&format!("{STUBBORN}stubborn infinity; writer"));
    let twice = "pivotdown shutdown --deadline 10 now & pivotdown shutdown --deadline 10 now";
    let mut ending = guest.shut_down(twice);
    assert_off_within(&ending, 15.0);
    ending.assert_lacks("Stopping").assert_lacks("Stopped");
    assert_has(&last_with_clean_disks(&mut ending), &["no time to stop services", "by shutdown"]);
}

#[test]
fn the_manuals_udev_rule_powers_off_when_the_stick_is_pulled_with_the_root_gone() {
    let mut guest = installed();
    // The full guest's disk has no drivers for USB.
    let version = guest.run("uname -r");
    let drivers =
        recipe("system@13").join(format!("tree/usr/lib/modules/{version}/kernel/drivers/usb"));
    for module in ["common/usb-common", "core/usbcore", "host/xhci-hcd", "host/xhci-pci"] {
        guest.put(
            "/tmp/module.ko.xz",
            std::fs::read(drivers.join(format!("{module}.ko.xz"))).unwrap(),
        );
        guest.run("insmod /tmp/module.ko.xz");
    }
    guest.attach(Bus::Usb, "vdf");
    // The ids are those of QEMU's stick.
    let script = shown("docs/deadline.md", "When a device is pulled").concat();
    guest.run(&script.replace("781/5583", "46f4/1").replace("--deadline 3s", "--deadline 10s"));
    guest.run("await test -p /run/pivotdown/emergency; await sh -c 'grep -qs 46f4 /sys/bus/usb/devices/*/idVendor'; udevadm settle");
    guest.run("sync; echo 3 >/proc/sys/vm/drop_caches");
    guest.begin_shut_down(":");
    guest.expect("shutdown requested");
    guest.pull_disk("vdb");
    guest.pull_disk("vdc");
    assert_eq!(guest.monitor("device_del served-vdf-device"), "");
    let ending = guest.end();
    ending.assert_shows("I/O error");
    assert_off_within(&ending, 30.0);
}

#[test]
fn a_silent_disk_a_hook_and_a_shell_all_yield_to_the_deadline() {
    let mut guest = Guest::small().on_stack().start();
    add_hook(&mut guest, "hangs", "phase = pre-shutdown", "while :; do :; done");
    guest.run("ext4 /dev/vda /boot 64M; ext4 /dev/vdd /slow 64M; sync; seq 20000 >/precious");
    guest.run("options rd.shutdown.deadline=30 rd.break=pre-shutdown; root_minimal");
    guest.throttle("vdd", 1);
    guest.run("dd if=/dev/zero of=/slow/file bs=1M count=20 status=none");
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.expect("not released");
    guest.throttle("vdd", 0);
    let mut ending = guest.end();
    assert_off_within(&ending, 35.0);
    ending.assert_order(&[
        "no time for the shell",
        "ran out of time",
        "the deadline ended the wait",
    ]);
    ending
        .inspect()
        .run("stack_is_clean; mount /dev/vg/root /mnt; seq 20000 | cmp - /mnt/precious");
    let last = next_boot_on_stack(&mut ending)
        .run("mount /dev/vda /boot; pivotdown collect; pivotdown last");
    assert_has(
        &last,
        &["the deadline ended the wait", "\nwaited ", "sync", "\nkernel ", "md0 stopped"],
    );
}

#[test]
fn emergencies_at_once_do_not_undo_each_other() {
    // The FIFO stands in for the listener, so that the guest stays up.
    let errors = Guest::small().start().run(
        "mkdir -p /run/pivotdown; cd /run/pivotdown; mkfifo emergency; exec 3<>emergency
         for _ in $(seq 16); do
             rm -f deadline.json report/request.json
             for _ in $(seq 20); do pivotdown shutdown --deadline 10 now & done; wait
             test -s deadline.json
         done",
    );
    assert_eq!(errors, "");
}

#[test]
fn a_soft_reboot_ends_the_deadline() {
    let mut guest = installed();
    guest.put("/run/fake/systemctl", "#!/bin/sh\n");
    let dirty_ratio = guest.run("cat /proc/sys/vm/dirty_ratio");
    guest.run("PATH=/run/fake:$PATH pivotdown shutdown -r --deadline 1h now; pgrep -f ^@pivotdown");
    guest.soft_reboot();
    guest.run("await sh -c '! pgrep -f ^@pivotdown'; test ! -e /run/pivotdown/deadline.json");
    assert_eq!(guest.run("cat /proc/sys/vm/dirty_ratio"), dirty_ratio);
}

#[test]
fn the_deadline_bounds_systemd_shutdown_too_and_a_mere_restart_starts_none() {
    let mut guest = installed();
    guest.run(
        "echo rd.shutdown.deadline=80 rd.shutdown.root=minimal >/etc/pivotdown.conf
         systemctl restart pivotdown; await sh -c '! pgrep -f ^@pivotdown'
         test ! -e /run/pivotdown/deadline.json
         sh -c 'echo $$ >/sys/fs/cgroup/cgroup.procs; trap \"\" TERM; exec sleep infinity' >/dev/null 2>&1 &
         seq 20000 >/precious",
    );
    let mut ending = guest.shut_down("systemctl poweroff");
    ending.assert_shows("Sending SIGTERM to remaining").assert_lacks("Sending SIGKILL");
    assert_off_within(&ending, 90.0);
    assert_has(&last_with_clean_disks(&mut ending), &["the deadline ended the wait"]);
}
