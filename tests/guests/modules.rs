//! The modules that we ship, each against its real program, with the module masked as a control.

use crate::harness::{Action, Bus, Ending, Guest, Setup, To};
use crate::hooks::WRITERS;
use std::fs;

const RELEASED: &str = "pivotdown: released everything";
const UNMOUNTED: &str = "EXT4-fs (dm-1): unmounting filesystem";
const STOPPED: &str = "md: md0 stopped.";

fn mask(module: &str) -> String {
    format!("mkdir -p /etc/pivotdown/modules; ln -s /dev/null /etc/pivotdown/modules/{module}")
}

fn power_off(setup: &Setup, script: &str) -> Ending {
    let mut guest = setup.start();
    guest.run(script);
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff);
    ending
}

/// `from_ram PROGRAM ARGUMENT...` starts a daemon that holds nothing of the root. It stands for
/// what is in the kernel or on another machine.
const FROM_RAM: &str = r#"
    from_ram() {
        mkdir -p /run/ram/dev /run/ram/proc /run/ram/sys /run/ram/run /run/ram/var /run/ram/etc /run/ram/tmp
        cp -L --parents "$1" /lib/*/libgcc_s.so.1 $(ldd "$1" | grep -o '/[^ ]*') /run/ram
        ln -s /run /run/lock /run/ram/var
        unshare --mount sh -ec 'mount --bind /run/ram /run/ram; cd /run/ram
            for mount in dev proc sys run; do mount --bind /$mount $mount; done
            mkdir old; cp /run/guest/busybox .; pivot_root . old; /busybox umount -l /old; exec "$@"' - "$@" \
            </dev/null >/run/ram/log 2>&1 &
    }
"#;

fn pool_state_after(script: &str) -> String {
    let pool = "from_ram /usr/sbin/zfs-fuse --no-daemon --no-kstat-mount; await zpool list
                luks /dev/vdd pooled 2; zpool create -m none tank /dev/mapper/pooled";
    let setup = Guest::small().on_stack().prepare(&format!("{FROM_RAM}{pool}"));
    let mut ending = power_off(&setup, script);
    ending.assert_stack_released();
    let label = ending.inspect().run(
        "zfs-fuse --no-kstat-mount; await zpool list >/dev/null 2>&1
         luks_open /dev/vdd pooled; zdb -l /dev/mapper/pooled",
    );
    label.lines().find(|line| line.contains("state")).unwrap().trim().to_owned()
}

#[test]
fn zfs_exports_a_pool_before_its_volume_is_closed() {
    assert_eq!(pool_state_after("root_minimal"), "state: 1");
}

#[test]
fn control_without_zfs_the_pool_stays_active() {
    assert_eq!(pool_state_after(&mask("zfs")), "state: 0");
}

/// The root is on LUKS on an iSCSI disk, and iscsid has been stopped, as an init stops it.
fn on_iscsi() -> Setup {
    let script = r#"
        from_ram /usr/sbin/tgtd --foreground --iscsi portal=127.0.0.1:3260
        await tgtadm --op show --mode sys
        tgtadm --lld iscsi --op new --mode target --tid 1 -T iqn.2000-01.test:disk
        tgtadm --lld iscsi --op new --mode logicalunit --tid 1 --lun 1 -b /dev/vdb
        tgtadm --lld iscsi --op bind --mode target --tid 1 -I 127.0.0.1
        modprobe -a iscsi_tcp sd_mod
        echo InitiatorName=iqn.2000-01.test:guest >/etc/iscsi/initiatorname.iscsi
        iscsid
        iscsiadm -m discovery -t st -p 127.0.0.1
        iscsiadm -m node -o update -n 'node.conn[0].timeo.noop_out_interval' -v 0
        iscsiadm -m node --login
        await test -b /dev/sda
        luks /dev/sda crypt; ext4 /dev/mapper/crypt /sysroot 64M
        pkill -KILL -x iscsid
        enter_root /sysroot
        module witness 'phase = last\nprograms = tgtadm grep' \
            'echo "the target has $(tgtadm --op show --mode target | grep -c Initiator:) sessions"'
    "#;
    Guest::small().prepare(&format!("{FROM_RAM}{WRITERS}{script}"))
}

#[test]
fn iscsi_logs_out_once_the_disks_are_released() {
    let ending = power_off(&on_iscsi(), "root_minimal");
    ending.assert_shows(RELEASED).assert_order(&[
        "EXT4-fs (dm-0): unmounting filesystem",
        "60-iscsi: Logout of",
        "the target has 0 sessions",
    ]);
    assert!(!ending.key_in_ram(1));
}

#[test]
fn iscsi_replaces_an_iscsid_that_has_lost_its_root() {
    let stranded =
        "root_minimal; unshare --mount sh -ec 'iscsid; sleep 3; umount -l /sys' >/dev/null 2>&1";
    power_off(&on_iscsi(), stranded).assert_shows("the target has 0 sessions");
}

#[test]
fn iscsi_gives_up_on_a_target_that_has_gone() {
    let gone = "module gone 'phase = shutdown\\nprograms = pkill' 'pkill -KILL -x tgtd'";
    let ending =
        power_off(&on_iscsi(), &format!("{WRITERS}{gone}; rm -r /etc/pivotdown/modules/witness"));
    ending.assert_shows("60-iscsi: session1 is left").assert_lacks("hook 60-iscsi");
    ending.assert_lacks("stuck in a driver").assert_lacks("recovery timed out");
}

#[test]
fn iscsi_keeps_a_session_whose_disk_is_in_use() {
    let mut guest = on_iscsi().start();
    guest.put("/run/logout", include_str!("../../modules/iscsi/run"));
    let output = guest.try_run("cd /run; ./logout poweroff final");
    assert_eq!(
        (output.status, output.text.as_str()),
        (1, "session1 stays logged in: sda is in use")
    );
}

#[test]
fn control_without_iscsi_the_session_stays() {
    power_off(&on_iscsi(), &mask("iscsi")).assert_shows("the target has 1 sessions");
}

const UPS: &str = r#"
    printf '[ups]\ndriver = dummy-ups\nport = ups.dev\n' >/etc/nut/ups.conf
    echo 'ups.status: OB LB' >/etc/nut/ups.dev; echo MODE=standalone >/etc/nut/nut.conf
"#;

#[test]
fn nut_cuts_the_power_after_all_storage_and_only_if_upsmon_asked() {
    let setup = Guest::small().on_stack();
    let flagged = format!("{UPS} printf upsmon-shutdown-file >/etc/killpower; upsmon -K");
    let ending = power_off(&setup, &flagged);
    ending.assert_order(&[UNMOUNTED, STOPPED, "90-nut: Initiating UPS shutdown"]);
    ending.assert_stack_released();

    let off = format!("{flagged}; echo 'MODE=\"none\"' >/etc/nut/nut.conf");
    let stale = format!("{flagged}; echo POWERDOWNFLAG /run/killpower >/etc/nut/upsmon.conf");
    for script in [UPS, &off, &stale] {
        power_off(&setup, script).assert_shows(RELEASED).assert_lacks("90-nut");
    }
}

/// Fedora keeps the drivers in /usr/sbin, and many are not named `*-ups`.
#[test]
fn nut_brings_the_driver_that_ups_conf_names() {
    let script = r"mount -o remount,rw /usr; cp /usr/lib/nut/dummy-ups /usr/sbin/nutdrv_test
        printf 'driverpath = /usr/sbin\n[ups]\n\tdriver = nutdrv_test\n\tport = ups.dev\n' >/etc/nut/ups.conf
        echo 'ups.status: OB LB' >/etc/nut/ups.dev
        echo MODE=standalone >/etc/nut/nut.conf; printf upsmon-shutdown-file >/etc/killpower";
    power_off(&Guest::small().on_stack(), script).assert_shows("90-nut: Initiating UPS shutdown");
}

/// The root is on an IMSM mirror, whose mdmon runs from that root.
fn on_imsm() -> Setup {
    Guest::small().prepare(
        "mdadm --create /dev/md127 --run --quiet --metadata imsm --raid-devices 2 /dev/vdb /dev/vdc
         mdadm --create /dev/md126 --run --quiet --level 1 --raid-devices 2 --size 128M --assume-clean /dev/md127
         ext4 /dev/md126 /sysroot; enter_root /sysroot
         cp /usr/sbin/mdmon /root/; /root/mdmon --offroot --takeover md127 >/dev/null 2>&1",
    )
}

const WHICH_MDMON: &str = r#"
    module which 'phase = pre-shutdown\nprograms = readlink' \
        'read -r pid </run/mdadm/md127.pid; readlink /proc/$pid/exe'
"#;

#[test]
fn mdmon_is_taken_over_and_its_array_stops_clean() {
    let script = format!("{WRITERS}{WHICH_MDMON} root_minimal; echo precious >/file");
    let mut ending = power_off(&on_imsm(), &script);
    ending.assert_order(&["50-which: /pivotdown/host/usr/sbin/mdmon", RELEASED]);
    assert!(ending.unmounted("md126") && ending.stopped("md126") && ending.stopped("md127"));
    ending.inspect().run("mdadm --examine /dev/vdb | grep 'Dirty State : clean'");
}

#[test]
fn control_without_the_takeover_mdmon_runs_from_the_old_root() {
    let script = format!("{WRITERS}{WHICH_MDMON}{}", mask("mdmon"));
    power_off(&on_imsm(), &script).assert_shows("50-which: /oldroot/root/mdmon");
}

/// plymouthd runs from the root, and shows a screen of one colour.
fn with_splash() -> Setup {
    Guest::small().qemu(&["-vga", "std"]).cmdline("vga=0x318").on_stack().prepare(
        r#"
        theme=/run/plymouth/themes/plain; mkdir -p $theme
        printf '[Plymouth Theme]\nModuleName=script\n[script]\nImageDir=%s\nScriptFile=%s/script\n' \
            $theme $theme >$theme/plain.plymouth
        echo 'Window.SetBackgroundTopColor(0, 0, 1); Window.SetBackgroundBottomColor(0, 0, 1);' >$theme/script
        echo 'logo = Sprite(Image("special://logo"));' >>$theme/script
        printf '[Daemon]\nTheme=plain\nThemeDir=/run/plymouth/themes\nShowDelay=0\n' >/etc/plymouth/plymouthd.conf
        # With no udev, this is the only device that plymouthd tries.
        mkdir /dev/dri; ln -s ../fb0 /dev/dri/card0
        cp /usr/sbin/plymouthd /root/
        /root/plymouthd --mode=shutdown --tty=tty1 \
            --kernel-command-line='splash plymouth.ignore-serial-consoles plymouth.ignore-udev' >/dev/null 2>&1
        plymouth show-splash; sleep 3
        "#,
    )
}

fn shows_splash(guest: &Guest) -> bool {
    let picture = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(guest.monitor(&format!("screendump {}", picture.path().display())), "");
    let pixels = fs::read(picture.path()).unwrap();
    pixels.rchunks(3).take(10_000).all(|pixel| pixel[0] < 8 && pixel[2] > 240)
}

/// Says whether the helper that holds the screen is alive, and waits for a look at the screen.
const WITNESS: &str = r#"
    module witness 'phase = last\nprograms = grep sleep' \
        'echo "helpers: $(grep -s "(plymouthd-fd-es) [^Z]" /proc/[0-9]*/stat | grep -c .)."; sleep 3'
"#;

#[test]
fn plymouth_keeps_the_splash_up_while_the_root_is_released() {
    let run_to_the_witness = || {
        let mut guest = with_splash().start();
        assert!(shows_splash(&guest));
        guest.run(&format!("{WRITERS}{WITNESS}"));
        guest.begin_hand_over(To::Stage, "poweroff");
        guest.expect("helpers: ");
        guest
    };
    let mut guest = run_to_the_witness();
    // Now and then plymouthd dumps core on SIGTERM, which clears the screen. Twice is a failure.
    if guest.console().contains("(plymouthd): |/bin/false") {
        guest = run_to_the_witness();
    }
    assert_eq!(guest.expect("."), "1");
    assert!(shows_splash(&guest));
    guest.end().assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn plymouth_makes_way_for_a_shell() {
    let mut guest = with_splash().start();
    assert!(shows_splash(&guest));
    guest.run("options rd.break=pre-shutdown");
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.expect("pre-shutdown:/# ");
    assert!(!shows_splash(&guest));
    guest.type_line("exit");
    guest.end().assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn usb_disks_are_stopped_at_a_power_off_once_they_are_released() {
    let common = include_str!("scenarios/scripts/common.sh");
    let shut_down = |verb| {
        let mut guest =
            Guest::small().on_stack().prepare("modprobe -a xhci_pci usb-storage sd_mod").start();
        for (disk, name) in [("vde", "sda"), ("vdf", "sdb")] {
            guest.attach(Bus::Usb, disk);
            guest.run(&format!("await test -b /dev/{name}; ext4 /dev/{name} /{name} 16M"));
        }
        guest.run(&format!("{common}start_target; hold_file file /sdb/held"));
        guest.hand_over(To::Stage, verb)
    };
    let ending = shut_down("poweroff");
    ending.assert_order(&[
        "EXT4-fs (sda): unmounting",
        "sdb is not stopped",
        "[sda] Stopping disk",
    ]);
    ending.assert_lacks("[sdb] Stopping disk");
    shut_down("halt").assert_lacks("Stopping disk");
}
