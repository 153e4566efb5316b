//! `restore` and `arm` on machines that make it hard.

use crate::harness::{Action, Ending, Guest, Root, System, To, recipe};
use std::fs;

const PIVOT: &str = "changed into root pivot";
const RELEASED: &str = "pivotdown: released everything";

/// Defines `image FILE MEGABYTES`, which makes one with `marker` and that much more in it.
const IMAGE: &str = r#"image() {
    mkdir -p /dev/shm/tree; echo "$1" >/dev/shm/tree/marker; truncate -s "$2M" /dev/shm/tree/filler
    (cd /dev/shm/tree; ls | busybox cpio -o -H newc) | zstd -1 >"$1"
}"#;

/// What a live system leaves in the shutdown root.
const FILL: &str = "mkdir -p /run/initramfs/live; echo waiting >/run/initramfs/note
    mount -t tmpfs live /run/initramfs/live; echo mounted >/run/initramfs/live/file";

/// A hook that shows a file which was there before the restore, and one of dracut's image.
const WITNESS: &str = r#"echo "witness: $(cat /note) $(ls /lib/dracut-lib.sh)" >/dev/kmsg"#;

fn assert_pivoted(ending: &Ending, action: Action) {
    ending.assert_action(action).assert_order(&[PIVOT, RELEASED]).assert_stack_released();
}

#[test]
fn the_image_is_found_on_an_unmounted_boot_or_the_minimal_root_stands_in() {
    let mut guest = Guest::small().start();
    assert_eq!(
        guest.run("pivotdown arm; pivotdown restore; test ! -e /run/initramfs/shutdown"),
        "no pivot is wanted: nothing to arm\nno pivot is wanted: nothing to restore"
    );
    assert_eq!(
        guest
            .run("mkdir -p /run/initramfs; touch /run/initramfs/.need_shutdown; pivotdown restore"),
        "found no initramfs of the running kernel: built the minimal root in /run/initramfs"
    );
    guest.run(&format!(
        "test -x /run/initramfs/shutdown; {IMAGE}
         ext4 /dev/vdb /boot 32M; image /boot/initrd.img-$(uname -r) 1; umount /boot
         echo '/dev/vdb /boot ext4 noauto 0 2' >/etc/fstab
         pivotdown restore; grep ^/boot/initrd.img /run/initramfs/marker"
    ));
    assert_eq!(guest.run("ls /boot; ls /sys/fs/ext4 | grep vdb || echo released"), "released");

    let said = guest.run("echo '/dev/vdc /boot ext4 noauto' >/etc/fstab; pivotdown restore");
    assert!(
        said.contains("cannot mount /boot") && said.contains("built the minimal root"),
        "{said}"
    );
}

#[test]
fn memory_is_limited_and_given_back() {
    let mut guest = Guest::small().start();
    guest.run(&format!("{IMAGE}; image /large 300; image /good 40; rm -r /dev/shm/tree"));
    guest.run("head -c -10 /good >/cut; mkdir -p /run/initramfs");
    let used =
        |guest: &mut Guest| guest.run("du -sk /run/initramfs | cut -f 1").parse::<u64>().unwrap();
    for (image, cause) in [("/large", "half the available memory"), ("/cut", "cut short")] {
        guest.run("pivotdown restore --image /good");
        assert!(used(&mut guest) > 40 << 10);
        let output = guest.try_run(&format!("pivotdown restore --image {image}"));
        assert!(output.status == 1 && output.text.contains(cause), "{output:?}");
        assert!(used(&mut guest) < 64);
        guest.run("test ! -e /run/initramfs/shutdown");
    }
}

/// Restores after `trouble`, and has systemd-shutdown take the machine down.
fn pivots_despite(trouble: &str, afterwards: &str) {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{IMAGE}; image /image 20; cp /run/guest/bin/pivotdown /; {trouble}"));
    guest.run(&format!("/pivotdown restore --image /image; {afterwards}"));
    assert_eq!(
        guest.run("cd /run/initramfs; cat marker note live/file"),
        "/image\nwaiting\nmounted"
    );
    assert_pivoted(&guest.hand_over(To::Systemd, "poweroff"), Action::PowerOff);
}

#[test]
fn a_run_that_is_noexec_and_full() {
    pivots_despite(
        &format!("{FILL}; rm /run/guest/bin/*; mount -o remount,noexec,size=4M,nr_inodes=60 /run"),
        "grep ' /run .*noexec' /proc/mounts",
    );
}

#[test]
fn a_shutdown_root_that_is_on_the_disk() {
    pivots_despite(
        &format!("mkdir -p /disk /run/initramfs; mount --bind /disk /run/initramfs; {FILL}"),
        "test ! -e /disk/marker",
    );
}

#[test]
fn the_control_a_noexec_run_defeats_a_plain_copy() {
    let mut guest = Guest::small().on_stack().start();
    guest.run("root_bare; mount -o remount,noexec /run");
    let ending = guest.hand_over(To::Systemd, "poweroff");
    assert!(!ending.shows(PIVOT) && ending.key_in_ram(1));
}

#[test]
fn systemd_252_pivots_from_a_small_noexec_run_with_boot_on_an_automount() {
    let mut guest = Guest::full(System::Debian12, Root::Stack).start();
    guest.run(&format!(
        "umount /boot/efi /boot; sed -i '/ESP/d; s/x-systemd.device-timeout=0/x-systemd.automount/' /etc/fstab
         pivotdown install; systemctl start boot.automount; {FILL}
         mkdir -p /run/initramfs/lib/dracut/hooks/shutdown; cd /run/initramfs/lib/dracut/hooks/shutdown
         echo '{WITNESS}' >10-witness.sh
         mount -o remount,noexec,size=24M /run"
    ));
    assert_eq!(guest.run("findmnt -no FSTYPE /boot"), "autofs");
    let ending = guest.shut_down("systemctl poweroff");
    assert_pivoted(&ending, Action::PowerOff);
    ending.assert_shows("witness: waiting /lib/dracut-lib.sh");
}

#[test]
fn a_forced_reboot_pivots_into_the_armed_root() {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    // With no executable on the disk, no restore can come to the rescue.
    guest.run("pivotdown install; rm /usr/local/bin/pivotdown");
    assert_pivoted(&guest.shut_down("systemctl reboot --force"), Action::Reboot);
}

#[test]
fn the_reboot_after_a_soft_reboot_pivots() {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.run("pivotdown install");
    guest.soft_reboot();
    // The image's tree has given way to the armed root, and its memory is free again.
    guest.run(
        "journalctl -u pivotdown | grep 'restored /boot'; systemctl is-active pivotdown
         test -x /run/initramfs/shutdown; test ! -e /run/initramfs/init",
    );
    assert_pivoted(&guest.shut_down("systemctl reboot"), Action::Reboot);
}

#[test]
fn the_stage_runs_in_an_inner_root() {
    for image in ["squashfs.img", "erofs.img"] {
        let mut guest = Guest::small().on_stack().start();
        guest.put("/image", fs::read(recipe("squashed").join(image)).unwrap());
        guest.run(&format!(
            "pivotdown restore --lean --image /image; echo waiting >/run/initramfs/note
             cd /run/initramfs/lib/dracut/hooks/shutdown; echo '{WITNESS}' >10-witness.sh"
        ));
        let ending = guest.hand_over(To::Systemd, "poweroff");
        assert_pivoted(&ending, Action::PowerOff);
        ending.assert_shows("witness: waiting /lib/dracut-lib.sh");
    }
}

#[test]
fn selinux_labels_the_tree_and_an_error_does_not_cancel_the_pivot() {
    let setup = Guest::small().cmdline("security=selinux").memory(1024);
    let setup = setup.packages("selinux-policy-default,policycoreutils").on_stack();
    let mut guest = setup.prepare("load_policy -i; setenforce 1").start();
    assert_eq!(guest.run("getenforce"), "Enforcing");
    let types = "cd /run/initramfs; stat -c %C etc/passwd usr/bin shutdown | cut -d : -f 3";
    guest.run("pivotdown restore --minimal");
    let labelled = guest.run(types);
    let on_the_host = "matchpathcon -n /etc/passwd /usr/bin /usr/lib/systemd/systemd-shutdown";
    assert_eq!(labelled, guest.run(&format!("{{ {on_the_host}; }} | cut -d : -f 3")));

    let said = guest.run(
        "touch /run/initramfs/stubborn; chattr +i /run/initramfs/stubborn
         pivotdown restore --minimal",
    );
    assert!(said.contains("has its SELinux label"), "{said}");
    assert_eq!(guest.run(types), labelled);
    assert_pivoted(&guest.hand_over(To::Systemd, "poweroff"), Action::PowerOff);
}
