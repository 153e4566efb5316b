//! `plan`, `check` and `last`, held against what a shutdown then does.

use crate::harness::{Action, Ending, Guest, Root, Setup, System, To};
use serde_json::Value;
use std::io::Write;

const PIVOT: &str = "changed into root pivot";
const RELEASED: &str = "pivotdown: released everything";

const FAT_BOOT: &str = "mkfs.vfat -F 16 /dev/vda 65536 >/dev/null; mount /dev/vda /boot";

/// A module whose `run` is `script`.
pub fn add_hook(guest: &mut Guest, name: &str, manifest: &str, script: &str) {
    guest.put(&format!("/etc/pivotdown/modules/{name}/manifest"), manifest);
    guest.put(&format!("/etc/pivotdown/modules/{name}/run"), format!("#!/bin/sh\n{script}\n"));
}

pub fn json(guest: &mut Guest, command: &str) -> Value {
    let output = guest.run(&format!("pivotdown {command} --json || true"));
    serde_json::from_str(&output).unwrap_or_else(|error| panic!("{error}: {output}"))
}

/// Makes the guest that `Ending::inspect` started the next boot of the system on `root`.
pub fn adopt(guest: &mut Guest, root: &str) {
    guest.add_executable();
    guest.run(&format!(
        "mount {root} /mnt; mkdir -p /var/lib/pivotdown
         mount --bind /mnt/var/lib/pivotdown /var/lib/pivotdown"
    ));
}

pub fn next_boot_on_stack(ending: &mut Ending) -> Guest {
    let mut guest = ending.inspect();
    guest.run("open_stack");
    adopt(&mut guest, "/dev/mapper/vg-root");
    guest
}

#[track_caller]
pub fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in:\n{text}");
    }
}

/// The step in which `plan` releases the resource, or runs the hook, of this name.
pub fn step_of(plan: &Value, name: &str) -> u64 {
    let [resources, order] = ["resources", "order"].map(|list| plan[list].as_array().unwrap());
    let found = resources.iter().chain(order).find(|it| it["name"] == name || it["hook"] == name);
    found.and_then(|it| it["step"].as_u64()).unwrap_or_else(|| panic!("no {name} in {plan:#}"))
}

#[test]
fn the_plan_is_borne_out_and_the_next_boot_finds_a_clean_report() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!(
        "{FAT_BOOT}; truncate -s 40M /image; losetup /dev/loop0 /image
         mdadm --create /dev/md1 --run --quiet --force -l 1 -n 1 -e 1.2 --bitmap none /dev/loop0
         ext4 /dev/md1 /srv"
    ));
    let say = "echo \"hook $0 ran\" >/dev/kmsg; echo password=swordfish";
    add_hook(&mut guest, "early", "phase = shutdown\norder = 10", &say.replace("$0", "early"));
    add_hook(&mut guest, "late", "phase = shutdown\norder = 40", &say.replace("$0", "late"));
    guest.run("root_minimal");
    let plan = json(&mut guest, "plan");
    let mut events = [
        ("40-late", "hook late ran"),
        ("md0", "md: md0 stopped."),
        ("10-early", "hook early ran"),
        ("/", "EXT4-fs (dm-1): unmounting"),
        ("md1", "md: md1 stopped."),
        ("/srv", "EXT4-fs (md1): unmounting"),
    ];
    events.sort_by_key(|event| step_of(&plan, event.0));
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_order(&events.map(|event| event.1)).assert_shows(RELEASED);
    ending.assert_stack_released();

    let mut guest = next_boot_on_stack(&mut ending);
    guest.run("fsck.vfat -n /dev/vda; mount /dev/vda /boot");
    let waiting = guest.run("cat /boot/pivotdown-report.json");
    assert!(!["swordfish", "vg-root", "early"].iter().any(|it| waiting.contains(it)), "{waiting}");
    assert_eq!(json(&mut guest, "last")["missing"]["reason"], "not-collected");
    assert_eq!(guest.run("pivotdown collect; ls /boot"), "the previous poweroff was clean");
    let last = guest.run("pivotdown last");
    assert_has(&last, &[": clean", "crypt crypt", "wiped", "40-late", "| password=swordfish"]);

    // This boot ends in a power cut, so the clean report is no longer the latest.
    guest.run("sync");
    let mut guest = next_boot_on_stack(&mut guest.end_within(std::time::Duration::ZERO));
    assert_eq!(guest.try_run("fsck.vfat -n /dev/vda").status, 1, "fsck sees no dirty flag");
    guest.run("mount /dev/vda /boot; pivotdown collect");
    assert_eq!(json(&mut guest, "last")["missing"]["reason"], "not-reached");
    assert_eq!(json(&mut guest, "last 2")["verdict"], "clean");
}

#[test]
fn last_names_a_stuck_device_and_a_hung_hook() {
    let mut guest = Guest::small().on_stack().start();
    add_hook(
        &mut guest,
        "ups",
        "phase = shutdown\ntimeout = 1s",
        "echo calling; while :; do :; done",
    );
    guest.run(
        "ext4 /dev/vda /boot 64M; luks /dev/vdd data 2; root_minimal
         modprobe target_core_iblock; mount -t configfs config /sys/kernel/config
         cd /sys/kernel/config/target/core; mkdir -p iblock_0/data; cd iblock_0/data
         echo udev_path=/dev/mapper/data >control; echo 1 >enable",
    );
    let mut ending = guest.hand_over(To::Stage, "reboot");
    ending.assert_action(Action::Reboot).assert_shows("pivotdown: left crypt data");
    let mut guest = next_boot_on_stack(&mut ending);
    guest.run("ext4_is_clean /dev/vda; e2fsck -fn /dev/vda; mount /dev/vda /boot");
    let names = ["hook 50-ups timed out", "left crypt data"];
    assert_has(&guest.run("cat /boot/pivotdown-report.json"), &["left, of kind crypt: 1"]);
    assert!(guest.run("pivotdown collect").starts_with("warning: the previous reboot was unclean"));
    let last = guest.run("pivotdown last");
    assert_has(&last, &names);
    assert_has(&last, &["the state of its data is unknown", "| calling"]);
}

#[test]
fn without_a_pivot_the_engine_reports_on_the_plain_root_and_leaves_it_clean() {
    let mut guest = Guest::small().on_plain_root().start();
    guest.run("pivotdown collect; pivotdown restore");
    let mut guest = guest.hand_over(To::Engine, "poweroff").inspect();
    guest.run("ext4_is_clean /dev/vdb");
    adopt(&mut guest, "/dev/vdb");
    let collected = guest.run("mount --bind /mnt/boot /boot; pivotdown collect");
    assert_eq!(collected, "the previous poweroff was clean");
}

#[test]
fn plan_names_what_would_block_and_does_not_wait_for_it() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(
        "ext4 /dev/vdd /frozen 64M; ext4 /dev/vde /thawed 64M; fsfreeze -f /frozen
         echo 0 65536 linear /dev/vdf 0 | dmsetup create held; ext4 /dev/mapper/held /held
         dmsetup suspend --nolockfs held
         mkdir /dead; bindfs /thawed /dead; kill -STOP $(pidof bindfs)
         bash -c 'exec -a @holder sleep 1000' >/dev/null 2>&1 &
         await grep -qs '^@holder' /proc/$!/cmdline",
    );
    let text = guest.run("timeout 60 pivotdown plan 2>&1 | cat");
    let row = |name: &str| text.lines().find(|line| line.contains(name)).unwrap_or_default();
    assert_has(row("─/frozen"), &["frozen: "]);
    assert_has(row("─held"), &["suspended: "]);
    assert_has(row("/dead "), &["FUSE: "]);
    assert_has(row("(sleep)"), &["spared by the init, and holds /"]);
    assert!(row("─/thawed").ends_with(|last: char| last.is_ascii_digit()), "{text}");
    assert!(!text.contains("Not seen"), "{text}");

    let as_user = guest.run("setpriv --reuid 1 --regid 1 --clear-groups pivotdown plan");
    assert_has(&as_user, &["─vg-root", "suspended: ", "Not seen: which file systems are frozen"]);
    guest.run("dmsetup info held | grep -q SUSPENDED; fsfreeze -u /frozen");
}

/// One that takes no write is already mounted by then, and is waited for like any disk that is alive.
#[test]
fn a_dead_place_costs_no_more_than_the_limit() {
    for (rates, limit) in [("1 0 0", "2 s"), ("0 0 1", "5 s")] {
        let mut guest = Guest::small().on_stack().start();
        guest.run("ext4 /dev/vda /boot 64M; options rd.shutdown.timeout.umount=2 rd.shutdown.timeout.data=5");
        guest.run("root_minimal; umount /boot; echo 3 >/proc/sys/vm/drop_caches");
        assert_eq!(guest.monitor(&format!("block_set_io_throttle vda {rates} 0 0 0")), "");
        let ending = guest.hand_over(To::Stage, "poweroff");
        let message = format!("cannot keep the report in /boot on vda: no answer in {limit}");
        ending.assert_order(&[RELEASED, &message]).assert_action(Action::PowerOff);
    }
}

#[test]
fn a_slow_place_is_waited_for_and_left_clean() {
    let mut guest = Guest::small().on_stack().start();
    guest.run("ext4 /dev/vda /boot 64M; options rd.shutdown.timeout.umount=2; root_minimal");
    guest.run("umount /boot; echo 3 >/proc/sys/vm/drop_caches");
    guest.throttle("vda", 16 << 10);
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_order(&[RELEASED, "waiting for the report"]).assert_lacks("cannot keep");
    ending
        .inspect()
        .run("ext4_is_clean /dev/vda; mount /dev/vda /mnt; test -s /mnt/pivotdown-report.json");
}

#[test]
fn a_full_place_is_left_clean_and_a_forged_report_is_refused() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(
        "mkfs.vfat -F 12 /dev/vda 1024; mount /dev/vda /boot; cat /dev/zero >/boot/fill || true",
    );
    guest.run("root_minimal");
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_shows("No space left on device");
    let mut guest = next_boot_on_stack(&mut ending);
    assert_eq!(
        guest.run("fsck.vfat -n /dev/vda >/dev/null; mount /dev/vda /boot; ls /boot"),
        "fill"
    );
    let boot = json(&mut guest, "last")["boot"].clone();
    let forged =
        format!(r#"{{"format":1,"boot":{boot},"nonce":"{:024}","sealed":"{:064}"}}"#, 0, 0);
    guest.run("rm /boot/fill");
    guest.put("/boot/pivotdown-report.json", forged);
    assert_has(&guest.run("pivotdown collect"), &["warning: ", "it is forged or damaged"]);
    assert_eq!(json(&mut guest, "last")["missing"]["reason"], "rejected");
}

#[test]
fn a_place_that_was_remounted_read_only_is_not_written() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{FAT_BOOT}; mount -o remount,ro /boot; root_minimal"));
    let mut guest = next_boot_on_stack(&mut guest.hand_over(To::Stage, "poweroff"));
    assert_eq!(guest.run("mount /dev/vda /boot; ls /boot"), "");
    assert_has(
        &guest.run("pivotdown collect"),
        &["nowhere to store", "/boot: it is mounted read-only"],
    );
}

#[test]
fn the_report_has_a_place_on_proxmox_a_raspberry_pi_and_a_read_only_boot() {
    // The first of Proxmox's two disks has failed.
    let proxmox =
        "mkdir -p /etc/kernel /dev/disk/by-uuid; ln -s /dev/vda /dev/disk/by-uuid/1A2B-3C4D
         printf 'DEAD-0000\n1A2B-3C4D\n' >/etc/kernel/proxmox-boot-uuids";
    let pi = "mkdir -p /boot/firmware; mount /dev/vda /boot/firmware";
    let read_only = "echo '/dev/vda /boot vfat ro 0 0' >/etc/fstab; mount /boot; options rd.shutdown.report=/boot";
    for offer in [proxmox, pi, read_only] {
        let mut guest = Guest::small().on_stack().start();
        guest.run(&format!("mkfs.vfat -F 16 /dev/vda 65536; {offer}; root_minimal"));
        let mut guest = next_boot_on_stack(&mut guest.hand_over(To::Stage, "poweroff"));
        guest.run(&format!("fsck.vfat -n /dev/vda; {offer}; cp /proc/mounts /run/mounts"));
        assert_eq!(guest.run("pivotdown collect"), "the previous poweroff was clean");
        guest.run("cmp /proc/mounts /run/mounts");
    }
}

#[test]
fn the_report_reaches_a_partition_that_is_not_mounted_and_a_subvolume() {
    let unmounted = "mkdir -p /efi; echo '/dev/vda /efi auto x-systemd.automount 0 0' >/etc/fstab";
    let subvolume = "mkdir -p /data; mount -o subvol=own /dev/vda /data; mkdir -p /data/reports";
    let make_subvolume = "modprobe btrfs; mkfs.btrfs -q /dev/vda; mount /dev/vda /mnt
         btrfs subvolume create /mnt/own; umount /mnt; options rd.shutdown.report=/data/reports";
    for (make, offer) in
        [("mkfs.vfat -F 16 /dev/vda 65536", unmounted), (make_subvolume, subvolume)]
    {
        let mut guest = Guest::small().on_stack().start();
        guest.run(&format!("{make}; {offer}; root_minimal"));
        let mut guest = next_boot_on_stack(&mut guest.hand_over(To::Stage, "poweroff"));
        guest.run(&format!("modprobe btrfs; {offer}"));
        assert_eq!(guest.run("pivotdown collect"), "the previous poweroff was clean");
    }
}

/// The small guest under EFI firmware, whose variables are kept in `directory`.
pub fn with_efi(directory: &std::path::Path) -> Setup {
    let store = directory.join("variables");
    std::fs::copy("/usr/share/OVMF/OVMF_VARS_4M.fd", &store).expect("install the package ovmf");
    let firmware = "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.fd";
    let store = format!("if=pflash,format=raw,file={}", store.display());
    Guest::small().qemu(&["-drive", firmware, "-drive", &store])
}

#[test]
fn the_report_waits_in_an_efi_variable_when_asked() {
    let directory = tempfile::tempdir().unwrap();
    let setup = with_efi(directory.path());
    let variables = "modprobe efivarfs; mount -t efivarfs none /sys/firmware/efi/efivars";
    let count = "ls /sys/firmware/efi/efivars | grep -c Pivotdown || true";

    let mut guest = setup.boot();
    guest.run(&format!("{variables}; plain; enter_root /sysroot"));
    guest.run("options rd.shutdown.report=efi; root_minimal");
    let mut guest = guest.hand_over(To::Stage, "poweroff").boot_again_as(&setup);
    adopt(&mut guest, "/dev/vdb");
    assert_eq!(guest.run(&format!("{variables}; {count}")), "1");
    assert_eq!(guest.run("pivotdown collect"), "the previous poweroff was clean");
    assert_eq!(guest.run(count), "0");
}

/// How to bring a missed pivot about on an installed system, and what `check` must then say.
struct Cause(&'static str, &'static str);

const NOT_INSTALLED: Cause =
    Cause("pivotdown uninstall; rm -f /run/initramfs/.need_shutdown", "pivotdown is not installed");
const UNIT_MASKED: Cause = Cause(
    "ln -sf /dev/null /etc/systemd/system/pivotdown.service; systemctl daemon-reload
     rm -f /run/initramfs/shutdown /run/initramfs/.need_shutdown",
    "pivotdown.service is masked",
);
const UNIT_OVERRIDDEN: Cause = Cause(
    "mkdir /etc/systemd/system/pivotdown.service.d; cd /etc/systemd/system/pivotdown.service.d
     printf '[Service]\\nExecStop=\\n' >own.conf; systemctl daemon-reload
     rm -f /run/initramfs/shutdown /run/initramfs/.need_shutdown",
    "does not run pivotdown when it stops",
);
const IMAGE_CUT: Cause = Cause("truncate -s -100000 /boot/initrd.img-*", "/boot/initrd.img-");
const MEMORY_SHORT: Cause = Cause("cp /tmp/huge /boot/initrd.img-*", "but the limit is");

pub fn installed() -> Guest {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.run("pivotdown install");
    guest
}

fn assert_foreseen(mut guest: Guest, Cause(script, words): Cause) -> Ending {
    guest.run(&format!("echo rd.shutdown.onfailure=stay >>/etc/pivotdown.conf; {script}"));
    let check = guest.try_run("pivotdown check");
    let mut failures = check.text.lines().filter(|line| line.starts_with("FAIL"));
    assert!(failures.any(|line| line.contains(words) && line.contains(" -> ")), "{}", check.text);
    assert!(check.status == 1 && check.text.contains("cannot be relied on"), "{}", check.text);
    let ending = guest.shut_down("systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_lacks(PIVOT);
    assert!(!ending.unmounted("dm-1"));
    ending
}

#[test]
fn check_foresees_that_a_cut_image_means_no_pivot_and_last_says_so() {
    let mut guest = installed();
    guest.run("echo rd.shutdown.timout=5 >/etc/pivotdown.conf");
    let check = guest.run("pivotdown check");
    assert_has(&check, &["reads to its end", "/boot on vda2", "did you mean rd.shutdown.timeout?"]);
    assert!(check.ends_with("The next shutdown will pivot."), "{check}");
    let mut guest = next_boot_on_stack(&mut assert_foreseen(guest, IMAGE_CUT));
    assert_has(
        &guest.run("pivotdown collect"),
        &["no pivot, as restore failed: /boot/initrd.img-"],
    );
}

#[test]
fn check_foresees_that_a_unit_out_of_force_means_no_pivot() {
    for cause in [NOT_INSTALLED, UNIT_MASKED, UNIT_OVERRIDDEN] {
        assert_foreseen(installed(), cause);
    }
}

#[test]
fn check_foresees_that_too_little_memory_means_no_pivot() {
    const SIZE: u32 = 1 << 30;
    let packer = zstd::Encoder::new(Vec::new(), 1).unwrap();
    let mut file = cpio::NewcBuilder::new("huge").mode(0o100_644).write(packer, SIZE);
    let zeros = vec![0; 1 << 20];
    (0..SIZE >> 20).for_each(|_| file.write_all(&zeros).unwrap());
    let image = cpio::newc::trailer(file.finish().unwrap()).unwrap().finish().unwrap();
    let mut guest = installed();
    guest.put("/tmp/huge", image);
    assert_foreseen(guest, MEMORY_SHORT);
}

#[test]
fn check_foresees_a_shell_and_a_refused_hook() {
    let mut guest = installed();
    add_hook(&mut guest, "open", "phase = shutdown", "echo 'the open hook ran' >/dev/kmsg");
    guest.run(
        "chmod 777 /etc/pivotdown/modules/open/run; cd /tmp; mkdir -p etc/cmdline.d
         echo rd.break=shutdown rd.shutdown.repot=off >etc/cmdline.d/debug.conf
         image=$(echo /boot/initrd.img-*); find etc | cpio -o -H newc --quiet | gzip >>$image",
    );
    let check = guest.try_run("pivotdown check");
    assert_eq!(check.status, 1);
    assert_has(&check.text, &["open is refused", "will stall the shutdown", "will pivot, but"]);
    assert_has(&check.text, &["the image's /etc/cmdline.d/debug.conf:1", "rd.shutdown.report?"]);
    guest.begin_shut_down("systemctl poweroff");
    guest.expect(RELEASED);
    guest.expect("# ");
    guest.type_line("exit");
    guest.end().assert_action(Action::PowerOff).assert_lacks("the open hook ran");
}

#[test]
fn under_systemd_the_next_boot_collects_from_the_esp_and_warns_in_the_journal() {
    let mut guest = installed();
    add_hook(&mut guest, "ups", "phase = shutdown\ntimeout = 1s", "while :; do :; done");
    guest.run("mount -o remount,ro /boot");
    assert_has(&guest.run("pivotdown check"), &["will be stored in /boot/efi on vda1"]);
    let mut ending = guest.shut_down("systemctl reboot");
    ending.inspect().run("fsck.vfat -n /dev/vda1; ext4_is_clean /dev/vda2; e2fsck -fn /dev/vda2");
    let mut guest = ending.boot_again();
    let journal = "journalctl --boot --priority warning --identifier pivotdown --output cat";
    let line =
        guest.run(&format!("systemctl start pivotdown-collect; journalctl --sync; {journal}"));
    assert_eq!(line, "the previous reboot was troubled: hook 50-ups timed out");
    assert_eq!(json(&mut guest, "last")["report"]["keys"], "wiped");
    assert_eq!(guest.run("ls /boot/efi | grep -c pivotdown || true"), "0");
}
