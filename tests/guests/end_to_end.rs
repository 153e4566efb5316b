//! The whole shutdown of stock Debian, judged from outside.

use crate::harness::{Action, Ending, Guest, Root, System, To};

const PIVOT: &str = "changed into root pivot";
const RELEASED: &str = "pivotdown: released everything";

fn installed(system: System, root: Root) -> Guest {
    let mut guest = Guest::full(system, root).start();
    guest.run("pivotdown install");
    guest
}

/// Goes down through the stage with data that only the page cache holds.
fn shut_down_clean(system: System, root: Root, verb: &str, action: Action) -> Ending {
    let mut guest = installed(system, root);
    if root == Root::Plain {
        guest.run("touch /run/initramfs/.need_shutdown");
    }
    let mut ending = guest.shut_down(&format!("echo precious >/file; systemctl {verb}"));
    ending.assert_action(action).assert_order(&[PIVOT, RELEASED, verb]);
    ending.assert_lacks("pivotdown: left");
    match root {
        Root::Plain => assert!(ending.unmounted("vdb")),
        Root::Stack => _ = ending.assert_stack_released(),
    }
    assert_disks_clean(&mut ending, root);
    ending
}

fn assert_disks_clean(ending: &mut Ending, root: Root) {
    let mount = match root {
        Root::Plain => "ext4_is_clean /dev/vdb; mount /dev/vdb /mnt",
        Root::Stack => "stack_is_clean; mount /dev/mapper/vg-root /mnt",
    };
    let script = format!("ext4_is_clean /dev/vda2; {mount}; cat /mnt/file");
    assert_eq!(ending.inspect().run(&script), "precious");
}

fn assert_boots_again(mut ending: Ending) {
    let mut guest = ending.boot_again();
    assert_eq!(guest.run("cat /file; systemctl is-active pivotdown"), "precious\nactive");
    let log = guest.run("journalctl --boot --output cat | grep -iE 'fsck|journal|ext4|md[0-9:]'");
    for repair in ["recovering journal", "recovery", "not clean", "resync"] {
        assert!(!log.contains(repair), "the boot shows {repair:?}:\n{log}");
    }
}

#[test]
fn debian_13_releases_the_stack_and_boots_again() {
    assert_boots_again(shut_down_clean(
        System::Debian13,
        Root::Stack,
        "poweroff",
        Action::PowerOff,
    ));
}

#[test]
fn debian_12_releases_the_stack() {
    shut_down_clean(System::Debian12, Root::Stack, "reboot", Action::Reboot);
}

#[test]
fn debian_12_releases_the_stack_and_boots_again() {
    assert_boots_again(shut_down_clean(
        System::Debian12,
        Root::Stack,
        "poweroff",
        Action::PowerOff,
    ));
}

#[test]
fn debian_13_releases_a_plain_root_and_boots_again() {
    assert_boots_again(shut_down_clean(System::Debian13, Root::Plain, "reboot", Action::Reboot));
}

#[test]
fn debian_12_releases_a_plain_root_and_boots_again() {
    assert_boots_again(shut_down_clean(System::Debian12, Root::Plain, "halt", Action::Halt));
}

#[test]
fn debian_13_goes_through_the_stage_to_a_new_kernel() {
    let mut guest = installed(System::Debian13, Root::Stack);
    guest.run("kexec --load /boot/vmlinuz-* --append console=ttyS0");
    let ending = guest.shut_down("systemctl kexec");
    ending.assert_action(Action::Kexec).assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn control_with_no_pivot_the_stack_stays_up() {
    let guest = Guest::full(System::Debian13, Root::Stack).start();
    let ending = guest.shut_down("rm -f /run/initramfs/.need_shutdown; systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_lacks(PIVOT);
    assert!(!ending.unmounted("dm-1"));
    assert!(!ending.stopped("md0"));
    assert!(ending.key_in_ram(1));
}

#[test]
fn control_a_power_cut_leaves_the_superblocks_dirty() {
    let mut guest = Guest::small().on_stack().start();
    guest.run("echo 0 >/sys/block/md0/md/safe_mode_delay; echo data >/file; sync");
    let mut disks = guest.end_within(std::time::Duration::ZERO).inspect();
    assert_eq!(disks.try_run("md_is_clean /dev/vdb").status, 1);
    disks.run("open_stack");
    assert!(disks.run("! ext4_is_clean /dev/mapper/vg-root").contains("needs_recovery"));
}

#[test]
fn verbs_end_in_their_actions() {
    for (verb, action) in [
        ("poweroff", Action::PowerOff),
        ("reboot", Action::Reboot),
        ("halt", Action::Halt),
        ("kexec", Action::Kexec),
    ] {
        let mut guest = Guest::small().on_stack().start();
        // A kernel that is loaded must be started only when asked for.
        guest.run("kexec --load /usr/guest/vmlinuz --append console=ttyS0; root_minimal");
        let ending = guest.hand_over(To::Systemd, verb);
        ending.assert_action(action).assert_order(&[PIVOT, RELEASED, verb]).assert_stack_released();
    }
}

#[test]
fn an_unknown_verb_or_flag_only_warns() {
    for word in ["hibernate", "--no-such-flag"] {
        let ending = Guest::small().on_stack().start().hand_over(To::Stage, word);
        ending.assert_action(Action::Reboot).assert_order(&[word, RELEASED]);
        ending.assert_stack_released();
    }
}

#[test]
fn a_cut_image_ends_clean_with_no_pivot_if_that_is_asked_for() {
    let mut guest = installed(System::Debian13, Root::Stack);
    guest.run("echo rd.shutdown.onfailure=stay >/etc/pivotdown.conf");
    guest.run("test -x /run/initramfs/shutdown; truncate --size 10M /boot/initrd.img-*");
    let mut ending = guest.shut_down("echo precious >/file; systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_lacks(PIVOT).assert_lacks(RELEASED);
    assert_disks_clean(&mut ending, Root::Stack);
}

#[test]
fn a_restore_killed_halfway_ends_clean_in_the_minimal_root() {
    let mut guest = installed(System::Debian13, Root::Stack);
    guest.put(
        "/run/killer",
        "until [ -e /run/initramfs/.pivotdown-build/tree/etc/udev ]; do sleep 0.5; done
         pkill -KILL -x pivotdown && echo '<5>guest: killed the restore' >/dev/kmsg",
    );
    guest.run(
        "test -x /run/initramfs/shutdown
         systemd-run --property DefaultDependencies=no sh /run/killer
         dd if=$(echo /boot/initrd.img-*) iflag=nocache count=0",
    );
    // With the image arriving this slowly, the restore cannot finish first.
    assert_eq!(guest.monitor("block_set_io_throttle vda 0 500000 0 0 0 0"), "");
    guest.begin_shut_down("echo precious >/file; systemctl poweroff");
    guest.expect("guest: killed the restore");
    let mut ending = guest.end();
    ending.assert_action(Action::PowerOff).assert_order(&[PIVOT, RELEASED]).assert_stack_released();
    assert_disks_clean(&mut ending, Root::Stack);
}

/// Types `command` at a shell and returns its status.
fn status_of(guest: &mut Guest, command: &str) -> String {
    guest.type_line(&format!("{command}; echo status\"=\"$?,"));
    guest.expect("status=");
    guest.expect(",")
}

fn visit_both_break_points(mut guest: Guest) {
    let mounted = "grep -q ' /oldroot ' /proc/self/mountinfo";
    guest.expect("pre-shutdown:/# ");
    assert_eq!(status_of(&mut guest, mounted), "0");
    assert_eq!(status_of(&mut guest, "test -e /sys/block/md0"), "0");

    // Job control: Ctrl-C ends the job, and not the shell.
    guest.type_line("(echo job\"=\"started; read -r line)");
    guest.expect("job=started");
    guest.type_keys("\x03");
    guest.expect("pre-shutdown:/# ");
    assert_eq!(status_of(&mut guest, "case $- in *m*) true ;; *) false ;; esac"), "0");
    guest.type_line("exit");

    guest.expect("md: md0 stopped.");
    guest.expect("shutdown:/# ");
    assert_eq!(status_of(&mut guest, mounted), "1");
    guest.type_line("exit");
    guest.end().assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
}

const DEBUG_RECIPE: &str = r#"
    mkdir -p /run/initramfs/etc/cmdline.d
    echo "rd.break=pre-shutdown rd.shell" > /run/initramfs/etc/cmdline.d/debug.conf
    touch /run/initramfs/.need_shutdown
    echo rd.break=shutdown > /run/initramfs/etc/cmdline.d/later.conf
"#;

#[test]
fn break_points_give_a_shell() {
    let mut guest = installed(System::Debian13, Root::Stack);
    guest.run(DEBUG_RECIPE);
    guest.begin_shut_down("systemctl poweroff");
    visit_both_break_points(guest);
}

#[test]
fn break_points_give_a_shell_in_the_minimal_root() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{DEBUG_RECIPE} root_minimal"));
    guest.begin_hand_over(To::Systemd, "poweroff");
    visit_both_break_points(guest);
}

const WRITE_LOAD: &str = r#"
    rm -rf /load; mkdir /load; cd /load
    (while :; do dd if=/dev/zero of=big bs=1M count=40; done) >/dev/null 2>&1 &
    (while :; do cp -a /etc tree; rm -r tree; done) >/dev/null 2>&1 &
    (while :; do echo line >>synced; sync synced; done) >/dev/null 2>&1 &
    await test -s big -a -s synced
"#;

#[test]
fn twenty_shutdowns_in_a_row_under_a_write_load_are_clean() {
    let mut guest = Guest::small().on_stack().start();
    for (round, to) in (1..=20).zip([To::Stage, To::Systemd, To::Engine].into_iter().cycle()) {
        guest.run(&format!("root_minimal; {WRITE_LOAD} sleep 1.{round}; echo {round} >>/rounds"));
        let mut ending = guest.hand_over(to, "poweroff");
        ending.assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();

        guest = ending.inspect();
        guest.run("stack_is_clean; e2fsck -fn /dev/mapper/vg-root");
        guest.run("mount /dev/mapper/vg-root /sysroot; rm /sysroot/*bin /sysroot/lib*");
        guest.run("enter_root /sysroot");
        guest.run(&format!("seq {round} | cmp - /rounds"));
        guest.add_executable();
    }
}
