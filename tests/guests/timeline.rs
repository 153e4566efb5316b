//! What `last` says of the time before the engine and the stage, and after them.

use crate::deadline::STUBBORN;
use crate::harness::{Action, Bus, Guest, Root, System, To};
use crate::inspect::{adopt, assert_has, installed, json, next_boot_on_stack, with_efi};
use std::time::Duration;

/// Lets the small guest's `journalctl` read the journal of the system on /mnt.
const COLLECT: &str =
    "mkdir -p /var/log/journal; mount --bind /mnt/var/log/journal /var/log/journal
    cp /mnt/etc/machine-id /etc; pivotdown collect";

#[test]
fn last_names_the_service_that_held_the_shutdown_up() {
    let mut guest = installed();
    guest
        .run(&format!("{STUBBORN}stubborn 15; echo rd.shutdown.root=minimal >/etc/pivotdown.conf"));
    let mut ending = guest.shut_down("systemctl poweroff");
    let seconds = ending.assert_action(Action::PowerOff).seconds();
    let mut guest = next_boot_on_stack(&mut ending);
    let collected = guest.run(&format!("mount /dev/vda2 /boot; {COLLECT}"));
    assert_has(&collected, &["was troubled: stubborn.service timed out, held up by process"]);
    let last = guest.run("pivotdown last");
    println!("{last}\n{}", guest.run("pivotdown last --svg"));
    assert_has(
        &last,
        &["by root, through logind", "timed out, and was killed", "\nslowest ", ", restore "],
    );

    let shutdown = json(&mut guest, "last");
    let (first, last) = (
        &shutdown["timeline"]["request"],
        shutdown["report"]["phases"].as_array().unwrap().last().unwrap(),
    );
    let [requested, started, length] = [&first["started"], &last["started"], &last["milliseconds"]]
        .map(|it| it.as_f64().unwrap() / 1000.0);
    let total = started + length - requested;
    assert!(15.0 < total && total < seconds, "{total} s of {seconds} s");
}

#[test]
fn a_volatile_journal_is_read_in_time_also_with_no_pivot() {
    let mut guest = Guest::full(System::Debian12, Root::Plain).start();
    guest.run(&format!(
        "journalctl --relinquish-var; rm -r /var/log/journal/*; rm -f /run/initramfs/.need_shutdown
         pivotdown install; {STUBBORN}stubborn 3"
    ));
    let mut ending = guest.shut_down("pivotdown shutdown --no-wall now");
    ending.assert_action(Action::PowerOff).assert_lacks("released");
    let mut guest = ending.inspect();
    adopt(&mut guest, "/dev/vdb");
    let last = guest.run("mount /dev/vda2 /boot; pivotdown collect >/dev/null; ! pivotdown last");
    assert_has(
        &last,
        &["as none was wanted", "by shutdown, run by", "stubborn.service (", "timed out"],
    );
}

#[test]
fn a_power_cut_during_a_shutdown_is_told_from_one_without() {
    for (script, words) in [
        (":", ["no shutdown is known to have begun", "a crash"]),
        ("systemctl poweroff", ["stubborn.service (", "was still stopping"]),
    ] {
        let mut guest = installed();
        guest.run(&format!("{STUBBORN}stubborn infinity"));
        guest.begin_shut_down(&format!(
            "systemd-run --quiet --property DefaultDependencies=no sh -c \\
                'sleep 25; journalctl --sync; sync; echo \"<5>all is on disk\" >/dev/kmsg'; {script}"
        ));
        guest.expect("all is on disk");
        let mut guest = next_boot_on_stack(&mut guest.end_within(Duration::ZERO));
        assert_has(
            &guest.run(&format!("mount /dev/vda2 /boot; {COLLECT}; ! pivotdown last")),
            &words,
        );
    }
}

#[test]
fn a_hang_in_reboot_leaves_a_trace_in_pstore() {
    let directory = tempfile::tempdir().unwrap();
    let setup = with_efi(directory.path());
    let mut guest = setup.boot();
    guest.run("modprobe -a efi_pstore virtio_scsi sd_mod; plain; enter_root /sysroot");
    guest.run("ext4 /dev/vda /boot 64M; options rd.shutdown.timeout.data=5; root_minimal");
    guest.attach(Bus::Scsi, "vdf");
    guest.run("await test -b /dev/sda; dd if=/dev/zero of=/dev/sda bs=4k count=1 oflag=direct");
    guest.served("vdf").slow_flushes(1, 9999);
    let mut ending = guest.hand_over(To::Stage, "reboot");
    ending.assert_action(Action::Reboot).assert_shows("forcing the reboot");
    let mut guest = ending.boot_again_as(&setup);
    adopt(&mut guest, "/dev/vdb");
    let collected = guest.run(
        "modprobe efi_pstore; mount -t pstore none /sys/fs/pstore; mount /dev/vda /boot; pivotdown collect",
    );
    assert_has(&collected, &["troubled: the kernel is stuck in a driver", "sd_shutdown"]);
}

#[test]
fn last_names_the_users_own_unit_and_has_a_verdict_with_no_pivot() {
    let mut guest = Guest::full(System::Debian13, Root::Plain).start();
    guest.put(
        "/etc/systemd/user/sulky.service",
        "[Service]\nTimeoutStopSec=6\nExecStart=sh -c 'trap \"\" TERM; : >/run/sulky; exec sleep infinity'\n",
    );
    guest.run(
        "rm -f /run/initramfs/.need_shutdown; pivotdown install; mkdir -p /run/user/0 /etc/systemd/user/default.target.wants
         ln -s ../sulky.service /etc/systemd/user/default.target.wants/
         systemctl set-environment XDG_RUNTIME_DIR=/run/user/0; systemctl start user@0; await test -e /run/sulky",
    );
    let mut guest = guest.shut_down("systemctl poweroff").inspect();
    adopt(&mut guest, "/dev/vdb");
    let last = guest.try_run(&format!("{COLLECT}; pivotdown last")).text;
    assert_has(&last, &["no pivot", "by the journal it was", "held up by sulky.service"]);
}
