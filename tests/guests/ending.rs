//! The last steps before reboot(2), when something else is in their way.

use crate::harness::{Action, Guest, Root, System, To};
use crate::inspect::{add_hook, adopt, assert_has, next_boot_on_stack};

const COMMON: &str = include_str!("scenarios/scripts/common.sh");
const MARKS: &str = include_str!("wipe/marks.sh");

#[test]
fn what_a_last_hook_writes_reaches_the_disk_whether_or_not_all_was_released() {
    for trouble in [":", "start_target; hold_file held /held"] {
        let mut guest = Guest::small().on_stack().start();
        let script = "mkdir /log; mount -t ext4 /dev/vdd /log; echo precious >/log/file";
        add_hook(&mut guest, "log", "phase = last\nprograms = mkdir mount", script);
        guest.run(&format!("{COMMON}ext4 /dev/vdd /mnt 32M; umount /mnt; {trouble}; root_minimal"));
        let mut ending = guest.hand_over(To::Stage, "poweroff");
        assert_eq!(ending.inspect().run("mount /dev/vdd /mnt; cat /mnt/file"), "precious");
    }
}

#[test]
fn a_last_hook_that_fails_is_in_the_next_boots_report() {
    let mut guest = Guest::small().on_stack().start();
    add_hook(&mut guest, "ups", "phase = last", "echo no answer from the UPS; exit 3");
    guest.run("ext4 /dev/vda /boot 64M; root_minimal");
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    let last = next_boot_on_stack(&mut ending)
        .run("mount /dev/vda /boot; pivotdown collect; pivotdown last");
    assert_has(&last, &["troubled", "50-ups", "no answer from the UPS"]);
}

/// The second trouble is over before the engine starts, as when a service loses its disk while it stops.
#[test]
fn a_lost_write_is_reported_though_run_is_full_or_it_came_before_the_engine() {
    for after in ["dd if=/dev/zero of=/run/full bs=1M || :", "umount /mnt"] {
        let mut guest = Guest::small().on_stack().start();
        guest.run(&format!(
            "{COMMON}ext4 /dev/vda /boot 64M; dmsetup create vol --table '0 131072 linear /dev/vdd 0'
             ext4 /dev/mapper/vol /mnt; mount -o remount,size=64M /run; keep_dirty; root_minimal
             sync; write_data /mnt; dmsetup wipe_table --noflush --nolockfs vol; {after}"
        ));
        let mut ending = guest.hand_over(To::Engine, "poweroff");
        let last = next_boot_on_stack(&mut ending)
            .run("mount /dev/vda /boot; pivotdown collect; pivotdown last");
        assert_has(&last, &["troubled"]);
    }
}

#[test]
fn with_run_full_an_emergency_powers_off() {
    let mut guest = Guest::small().on_stack().start();
    guest.run("mount -o remount,size=64M /run; dd if=/dev/zero of=/run/full bs=1M || :");
    let mut ending = guest.shut_down("pivotdown shutdown --deadline 10 now");
    assert!(!ending.assert_action(Action::PowerOff).key_in_ram(1));
    ending.inspect().run("stack_is_clean");
}

#[test]
fn a_root_that_had_to_be_frozen_costs_neither_the_wipe_nor_the_report() {
    let mut guest = Guest::small().on_plain_root().start();
    add_hook(&mut guest, "quiet", "phase = shutdown", "exit 0");
    guest.run(&format!(
        "{COMMON}{MARKS}start_target; options rd.shutdown.wipe=1; root_minimal
         truncate -s 16M /lun; hold_device held $(losetup -f --show /lun)
         modprobe zram; echo 64M >/sys/block/zram0/disksize; mkswap -q /dev/zram0; swapon /dev/zram0
         truncate -s 64M /run/image; ext4 /run/image /dev/vol; pages file 2000 >/dev/vol/diary
         pages file 8000 >/diary; for name in $(seq 500); do : >/tmp/$name; done"
    ));
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending
        .assert_shows("pivotdown: cleared ")
        .assert_lacks("that is not all")
        .assert_lacks("refused");
    assert!(ending.count_in_ram(&["MARK-FILE-PAGE"])[0] <= 8);
    let mut guest = ending.inspect();
    guest.run("ext4_is_clean /dev/vdb");
    adopt(&mut guest, "/dev/vdb");
    let last = guest.run("mount --bind /mnt/boot /boot; pivotdown collect; pivotdown last");
    assert_has(&last, &["unclean", "cleared "]);
}

#[test]
fn the_wipe_ends_on_a_whole_system_whose_root_had_to_be_frozen() {
    let mut guest = Guest::full(System::Debian13, Root::Plain).start();
    guest.run(&format!(
        "{MARKS}echo rd.shutdown.wipe=1 >/etc/pivotdown.conf; pivotdown install
         modprobe -a configfs nvmet; mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
         truncate -s 16M /lun; cd /sys/kernel/config/nvmet/subsystems; mkdir held held/namespaces/1
         printf %s $(losetup -f --show /lun) >held/namespaces/1/device_path; echo 1 >held/namespaces/1/enable
         cd /; pages file 2000 >/diary"
    ));
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_shows("held by the kernel's NVMe target").assert_shows("pivotdown: cleared ");
    assert!(ending.assert_lacks("that is not all").count_in_ram(&["MARK-FILE-PAGE"])[0] <= 8);
}
