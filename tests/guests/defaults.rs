//! With no option set: the pivot happens, only trusted code runs, the report does no harm, and every
//! word is true.

use crate::harness::{Action, Ending, Guest, Root, System, To};
use crate::inspect::{add_hook, assert_has, installed, json, next_boot_on_stack, step_of};

const COMMON: &str = include_str!("scenarios/scripts/common.sh");

#[track_caller]
fn assert_released(ending: &Ending) {
    assert!(!ending.assert_action(Action::PowerOff).assert_stack_released().key_in_ram(1));
}

#[test]
fn neither_a_damaged_image_nor_a_users_locks_cost_the_pivot_and_added_commands_run() {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.put(
        "/etc/systemd/system/dracut-shutdown.service.d/park.conf",
        "[Service]\nExecStop=sh -c 'echo \"<2>parked the heads\" >/dev/kmsg'\n",
    );
    guest.run(
        "for directory in / /run/initramfs; do
             setsid setpriv --reuid nobody --regid nogroup --clear-groups flock $directory sleep 999 >/dev/null 2>&1 &
             await sh -c \"! flock -n $directory true\"
         done
         systemctl daemon-reload; pivotdown install; touch /run/initramfs/.need_shutdown
         mount /dev/vda2 /boot || :; truncate -s 20M /boot/initrd.img-$(uname -r)",
    );
    let mut ending = guest.shut_down("systemctl poweroff");
    assert_released(ending.assert_shows("parked the heads"));
    let last = next_boot_on_stack(&mut ending)
        .run("mount /dev/vda2 /boot; pivotdown collect; pivotdown last");
    assert_has(&last, &["troubled", "restore failed"]);
}

#[test]
fn the_armed_root_serves_while_a_restore_is_unfinished_and_only_the_flag_has_no_fallback() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(
        "pivotdown arm; mkfifo /run/image; pivotdown restore --image /run/image & exec 3>/run/image
         test -x /run/initramfs/shutdown; kill -KILL $!; wait; exec 3>&-
         test -x /run/initramfs/shutdown; pivotdown guard",
    );
    assert_released(&guest.hand_over(To::Stage, "poweroff"));

    Guest::small().on_plain_root().start().run(
        "mkdir -p /run/initramfs; : >/run/initramfs/.need_shutdown; pivotdown arm; echo junk >/run/image
         if pivotdown restore --image /run/image; then false; fi; test ! -e /run/initramfs/shutdown",
    );
}

#[test]
fn an_image_is_read_only_if_something_asks_and_never_one_that_did_not_boot() {
    let mut guest = installed();
    guest.run(
        "rm -f /run/initramfs/.need_shutdown; mkdir -p /boot/loader/entries; echo junk >/boot/planted.img
         printf 'version %s\\ninitrd /planted.img\\n' $(uname -r) >/boot/loader/entries/planted.conf",
    );
    assert_has(&guest.run("pivotdown restore --lean"), &["built the minimal root"]);
    let restored = guest.run("touch /run/initramfs/.need_shutdown; pivotdown restore --lean");
    assert_has(&restored, &["restored /boot/initrd.img-"]);
}

#[test]
fn the_report_keeps_the_quotas_and_shows_no_name() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!(
        "{COMMON}mkfs.xfs -q /dev/vda; mount -o uquota /dev/vda /boot; start_target
         dmsetup create takeover-plans --table '0 65536 linear /dev/vdd 0'
         hold_device held /dev/mapper/takeover-plans; root_minimal"
    ));
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_shows("takeover-plans: it is busy; held by the kernel's SCSI target");
    let mut guest = ending.inspect();
    let stored =
        guest.run("mount -o uquota /dev/vda /boot; cat /boot/pivotdown-report.json; dmesg");
    assert_has(&stored, &["left, of kind dm: 1"]);
    assert!(
        !stored.contains("takeover") && !stored.to_lowercase().contains("quotacheck"),
        "{stored}"
    );
}

#[test]
fn a_partition_that_is_ro_noauto_or_shared_is_left_as_it_was() {
    for (options, file) in [("ro", "a"), ("noauto", "a"), ("defaults", "EFI/Microsoft")] {
        let mut guest = Guest::small().on_stack().start();
        let mounts = "dumpe2fs -h /dev/vda 2>/dev/null | grep '^Mount count'";
        let before = guest.run(&format!(
            "ext4 /dev/vda /boot 64M; mkdir -p /boot/{file}; umount /boot
             echo /dev/vda /boot ext4 {options} 0 0 >/etc/fstab; {mounts}"
        ));
        guest.run("pivotdown arm; pivotdown collect");
        assert_eq!(guest.console().matches("(vda): mounted").count(), 1);
        guest.run("root_minimal");
        assert_eq!(
            guest.hand_over(To::Stage, "poweroff").inspect().run(mounts),
            before,
            "{options}"
        );
    }
}

#[test]
fn show_and_cancel_cover_loginds_schedule_and_the_advice_works_when_pasted() {
    let mut guest = installed();
    guest.run("/usr/sbin/shutdown -r +60");
    assert_has(&guest.run("pivotdown shutdown --show"), &["reboot at ", "logind"]);
    guest.run("pivotdown shutdown --cancel; test ! -e /run/systemd/shutdown/scheduled");
    let advice = guest.run("pivotdown shutdown --dialect=linux -r +60 2>&1 | cat");
    assert_has(&guest.run(advice.split('`').nth(1).unwrap()), &["cancelled the reboot"]);
}

#[test]
fn a_hook_can_shrink_a_volume_with_no_udev() {
    let mut guest = Guest::small().on_stack().start();
    let manifest = "phase = pre-shutdown\nprograms = lvm\ntimeout = 20s";
    add_hook(
        &mut guest,
        "shrink",
        manifest,
        "lvm lvreduce -f -L 8M --fs ignore vg/spare && echo shrunk",
    );
    // udev leaves its socket behind, by which LVM takes it to be running.
    guest.run("lvcreate -q -y -Zn -L 16M -n spare vg; root_minimal; mkdir -p /run/udev; : >/run/udev/control");
    guest.put("/run/guest/environment", "unset DM_DISABLE_UDEV MDADM_NO_UDEV");
    guest.hand_over(To::Stage, "poweroff").assert_shows("shrunk").assert_stack_released();
}

#[test]
fn a_mount_that_systemd_has_moved_keeps_its_name() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!(
        "{COMMON}ext4 /dev/vdd /srv/iscsi 32M; start_target; hold_file held /srv/iscsi/lun; root_minimal"
    ));
    let ending = guest.hand_over(To::Systemd, "poweroff");
    let ours = ending.console.lines().filter(|line| line.contains("pivotdown: left"));
    let ours: String = ours.collect();
    assert!(ours.contains("/srv/iscsi") && !ours.contains("/run/shutdown/mounts"), "{ours}");
}

#[test]
fn the_plan_has_the_order_of_a_live_root_and_of_an_idle_volume_beside_a_hook() {
    let mut guest = Guest::small().prepare(&format!("{COMMON}live_root")).start();
    add_hook(&mut guest, "early", "phase = pre-shutdown", "echo the hook ran");
    guest.run("mdadm --create /dev/md1 --run --quiet --force -l 1 -n 1 -e 1.2 --bitmap none /dev/vdd; root_minimal");
    let plan = json(&mut guest, "plan");
    let mut events = [
        ("/live/medium", "EXT4-fs (vdb): unmounting"),
        ("/", "EXT4-fs (loop1): unmounting"),
        ("50-early", "the hook ran"),
        ("md1", "md: md1 stopped."),
    ];
    events.sort_by_key(|event| step_of(&plan, event.0));
    guest.hand_over(To::Engine, "poweroff").assert_order(&events.map(|event| event.1));
}
