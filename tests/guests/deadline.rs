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
    guest.run("echo rd.shutdown.deadline=30 >/etc/pivotdown.conf");
    assert_has(&guest.run("pivotdown shutdown --dry-run now"), &["cut short stubborn.service"]);
    let mut ending = guest.shut_down("systemctl poweroff");
    assert_off_within(&ending, 30.0);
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
    assert_off_within(&ending, 10.0);
    ending.assert_lacks("Stopping").assert_lacks("Stopped");
    assert_has(&last_with_clean_disks(&mut ending), &["no time to stop services", "by shutdown"]);
}

#[test]
fn the_manuals_udev_rule_powers_off_when_the_stick_is_pulled_with_the_root_gone() {
    let mut guest = with_the_manuals_udev_rule();
    guest.run("sync; echo 3 >/proc/sys/vm/drop_caches");
    guest.begin_shut_down(":");
    guest.expect("shutdown requested");
    guest.pull_disk("vdb");
    guest.pull_disk("vdc");
    assert_eq!(guest.monitor("device_del served-vdf-device"), "");
    let ending = guest.end();
    ending.assert_shows("I/O error").assert_action(Action::PowerOff);
    let seconds = ending.time_of("reboot: Power down") - ending.time_of("USB disconnect");
    assert!(seconds <= 3.0 && !ending.key_in_ram(1), "it took {seconds} s");
}

#[test]
fn with_no_listener_the_manuals_udev_rule_powers_off_all_the_same() {
    let mut guest = with_the_manuals_udev_rule();
    guest.run("systemctl stop pivotdown-emergency; seq 20000 >/precious");
    guest.begin_shut_down(":");
    assert_eq!(guest.monitor("device_del served-vdf-device"), "");
    let mut ending = guest.end();
    assert!(!ending.assert_action(Action::PowerOff).key_in_ram(1));
    last_with_clean_disks(&mut ending);
}

fn with_the_manuals_udev_rule() -> Guest {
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
    guest.run(&script.replace("781/5583", "46f4/1"));
    guest.run("await test -p /run/pivotdown/emergency; await sh -c 'grep -qs 46f4 /sys/bus/usb/devices/*/idVendor'; udevadm settle");
    guest
}

#[test]
fn a_silent_disk_a_hook_and_a_shell_all_yield_to_the_deadline() {
    let mut guest = Guest::small().on_stack().start();
    add_hook(&mut guest, "hangs", "phase = pre-shutdown", "read -r _ <>/dev/ptmx");
    guest.run("ext4 /dev/vda /boot 64M; ext4 /dev/vdd /slow 64M; sync; seq 20000 >/precious");
    guest.run("options rd.shutdown.deadline=30 rd.break=pre-shutdown; root_minimal");
    guest.throttle("vdd", 1);
    guest.run("dd if=/dev/zero of=/slow/file bs=1M count=20 status=none");
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.expect("not released");
    guest.throttle("vdd", 0);
    let mut ending = guest.end();
    assert_off_within(&ending, 30.0);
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
fn a_process_that_ignores_sigterm_costs_neither_the_pivot_nor_the_hooks_of_a_ups() {
    let mut guest = installed();
    add_hook(&mut guest, "ups", "phase = last", "echo the module ran");
    guest.put("/usr/lib/systemd/system-shutdown/ups", "#!/bin/sh\necho the hook ran\n");
    guest.run(
        "chmod +x /usr/lib/systemd/system-shutdown/ups; echo rd.shutdown.deadline=30 >/etc/pivotdown.conf
         systemctl restart pivotdown; await sh -c '! pgrep -f ^@pivotdown'
         test ! -e /run/pivotdown/deadline.json
         sh -c 'echo $$ >/sys/fs/cgroup/cgroup.procs; trap \"\" TERM; exec sleep infinity' >/dev/null 2>&1 &
         seq 20000 >/precious",
    );
    let mut ending = guest.shut_down("systemctl poweroff");
    ending.assert_order(&["the hook ran", "md0 stopped", "the module ran"]).assert_stack_released();
    assert_off_within(&ending, 30.0);
    assert!(!last_with_clean_disks(&mut ending).contains("wait for services"));
}

/// A service that takes so long to save /precious.
fn start_database(guest: &mut Guest, seconds: u32) {
    guest.run(&format!(
        "echo rd.shutdown.deadline=30 >/etc/pivotdown.conf; systemctl start systemd-logind
         systemd-run --quiet --unit database --remain-after-exit \
             --property 'ExecStop=sh -c \"sleep {seconds}; seq 20000 >/precious\"' true; sync"
    ));
}

#[test]
fn a_service_gets_25_of_30_seconds_though_another_shutdown_was_announced_and_cancelled() {
    let mut guest = installed();
    start_database(&mut guest, 25);
    guest.run("for _ in 1 2 3; do /usr/sbin/shutdown -k +5; sleep 2; done; /usr/sbin/shutdown -c");
    let mut ending = guest.shut_down("systemctl poweroff");
    assert_off_within(ending.assert_stack_released(), 30.0);
    last_with_clean_disks(&mut ending);
}

#[test]
fn the_wait_for_an_inhibitor_counts() {
    let mut guest = installed();
    guest.put("/etc/systemd/logind.conf.d/delay.conf", "[Login]\nInhibitDelayMaxSec=15\n");
    guest.run(&format!(
        "{STUBBORN}stubborn infinity; systemctl restart systemd-logind; seq 20000 >/precious
         systemd-run --quiet --remain-after-exit --property 'ExecStop=sh -c \"echo services stop >/dev/kmsg\"' true
         systemd-run --quiet systemd-inhibit --mode=delay --what=shutdown sleep 999
         await sh -c 'systemd-inhibit --list | grep -q delay'"
    ));
    assert_has(&guest.run("pivotdown check"), &["inhibitors 15s"]);
    guest.run("echo rd.shutdown.deadline=30 >/etc/pivotdown.conf");
    let ending = guest.shut_down("systemctl poweroff");
    assert!(ending.time_of("services stop") - ending.time_of("shutdown requested") > 15.0);
    assert_off_within(ending.assert_stack_released(), 30.0);
}

#[test]
fn a_shutdown_that_is_cancelled_takes_its_deadline_with_it() {
    let mut guest = installed();
    let dirty_ratio = guest.run("cat /proc/sys/vm/dirty_ratio");
    // Every other unit's stop waits for this one's.
    guest.run(
        "systemd-run --quiet --unit first --remain-after-exit --property 'ExecStop=sleep 8' \
             --property \"After=$(systemctl list-units --plain --no-legend --state=active | cut -d' ' -f1 |
                                  grep -E '[.](service|target|socket|mount)$' | xargs)\" true
         pivotdown shutdown --deadline 20 now; await pgrep -f ^@pivotdown
         await sh -c 'systemctl list-jobs | grep -q poweroff.target'; systemctl cancel
         await sh -c '! pgrep -f ^@pivotdown'; test ! -e /run/pivotdown/deadline.json
         ! grep systemd-shutdown /proc/1/mountinfo",
    );
    assert_eq!(guest.run("cat /proc/sys/vm/dirty_ratio"), dirty_ratio);
}
