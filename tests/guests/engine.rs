//! The engine's contract with the init before it and the program after it.

use crate::harness::{Action, Ending, Guest, Root, System, To};

const RELEASED: &str = "pivotdown: released everything";
const NO_PIVOT: &str = "pivotdown: released all but the running root";
const HOOKS: &str = "/usr/lib/systemd/system-shutdown";

fn on_stack(script: &str) -> Guest {
    let mut guest = Guest::small().on_stack().start();

    guest.run(&format!("mount -o remount,rw /usr; echo precious >/file; {script}"));
    guest
}

fn assert_stack_intact(ending: &mut Ending) {
    let script = "stack_is_clean; mount /dev/mapper/vg-root /mnt; cat /mnt/file";
    assert_eq!(ending.inspect().run(script), "precious");
}

#[test]
fn processes_end_but_for_the_spared_and_hooks_run_together() {
    let mut guest = on_stack(
        r#"root_minimal; options rd.shutdown.timeout.kill=4 rd.shutdown.timeout.hook=5
        exec >/dev/null 2>&1
        for name in stubborn marked omitted surviving plain; do cp /usr/bin/sleep /run/$name; done
        sh -c 'trap "sleep 1; echo saved >/state; exit" TERM; while :; do sleep 1; done' &
        sh -c 'trap "" TERM; exec /run/stubborn 999' &
        bash -c 'exec -a @marked /run/marked 999' &
        /run/plain 999 &
        /run/omitted 999 &
        mkdir /run/sendsigs.omit.d; echo $! >/run/sendsigs.omit.d/omitted
        mount -t cgroup2 none /sys/fs/cgroup; mkdir /sys/fs/cgroup/unit
        setfattr -n user.survive_final_kill_signal -v 1 /sys/fs/cgroup/unit
        /run/surviving 999 &
        echo $! >/sys/fs/cgroup/unit/cgroup.procs
        await pgrep stubborn; await pgrep marked"#,
    );
    for (own, other) in [("a", "b"), ("b", "a")] {
        let script = format!(
            "#!/bin/sh\n: >/run/{own}\nuntil [ -e /run/{other} ]; do sleep 0.1; done\necho {own} saw $*."
        );
        guest.put(&format!("{HOOKS}/{own}"), script);
    }
    guest.put(&format!("{HOOKS}/hangs"), "#!/bin/sh\nexec sleep 999");
    let census = "#!/bin/sh\necho alive: $(cat /proc/*/comm | grep -xE 'stubborn|marked|omitted|surviving|plain' | sort) $(cat /state).";
    guest.put(&format!("{HOOKS}/census"), census);
    let mut ending = guest.hand_over(To::Engine, "reboot");
    ending.assert_action(Action::Reboot).assert_stack_released();
    ending.assert_order(&[
        "waiting for",
        "(stubborn)",
        "killed process",
        "(stubborn)",
        "hangs",
        RELEASED,
    ]);
    ending.assert_shows("a saw reboot.").assert_shows("b saw reboot.");
    ending.assert_shows("alive: marked omitted surviving saved.");
    assert_stack_intact(&mut ending);
}

#[test]
fn it_goes_on_when_the_last_process_is_gone_and_hands_over_to_dracut() {
    let guest = on_stack("root_dracut; sleep 999 >/dev/null 2>&1 &");
    let ending = guest.hand_over(To::Engine, "poweroff");
    ending.assert_action(Action::PowerOff).assert_stack_released().assert_shows("dracut");
    ending.assert_lacks("killed process").assert_lacks(RELEASED);
}

#[test]
fn with_no_pivot_the_root_is_clean_and_its_key_gone_even_after_an_upgrade() {
    let mut guest = on_stack("ext4 /dev/vdd /mnt 64M; cp /run/guest/bin/pivotdown /engine");
    // A file that is deleted but in use keeps its file system from becoming read-only.
    guest.exec("sh -c 'exec 7</engine; rm /engine; exec /proc/self/fd/7 engine halt'");
    let mut ending = guest.end();
    ending.assert_action(Action::Halt).assert_order(&["there was no pivot", NO_PIVOT]);
    assert!(ending.unmounted("vdd") && !ending.unmounted("dm-1") && !ending.key_in_ram(1));
    assert!(ending.stopped("md0"), "a volume without its key holds no array");
    assert_stack_intact(&mut ending);
}

#[test]
fn a_shutdown_program_that_cannot_run_is_replaced() {
    let mut guest = on_stack("");
    guest.put("/run/initramfs/shutdown", "#!/no/such/shell\n");
    let ending = guest.hand_over(To::Engine, "exit");
    ending
        .assert_action(Action::PowerOff)
        .assert_order(&["cannot run", RELEASED])
        .assert_stack_released();
}

#[test]
fn it_pivots_from_a_noexec_run_after_the_init_has_unmounted_the_shutdown_root() {
    let mut guest = on_stack(
        "cp /run/guest/bin/pivotdown /usr/bin/; rm /run/guest/bin/*; mount -o remount,noexec /run
        root_minimal; umount /run/initramfs; test ! -x /run/initramfs/shutdown",
    );
    guest.exec("/usr/bin/pivotdown engine poweroff");
    guest.end().assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn a_pivot_that_fails_still_ends_in_the_action() {
    let guest = on_stack("root_bare; : >/run/initramfs/oldroot");
    let mut ending = guest.hand_over(To::Engine, "poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&["cannot pivot", NO_PIVOT]);
    assert!(!ending.key_in_ram(1));
    assert_stack_intact(&mut ending);
}

#[test]
fn in_a_container_it_touches_no_storage_notifies_and_returns_the_exit_code() {
    let mut guest = Guest::small().on_stack().start();
    let output = guest.run(
        r#"ext4 /dev/vdd /mnt 64M; losetup -f /dev/vde
        socat -u UNIX-RECV:/run/notify OPEN:/run/heard,creat >/dev/null 2>&1 &
        await test -S /run/notify
        storage() { cat /proc/mounts /proc/partitions /proc/sys/kernel/core_pattern; }
        storage >/run/before
        NOTIFY_SOCKET=/run/notify unshare --pid --fork --mount-proc sh -c \
            'sh -c "trap \"echo ended; exit\" TERM; : >/run/up; while :; do sleep 1; done" 2>/dev/null &
            until [ -e /run/up ]; do sleep 0.1; done
            exec pivotdown engine exit --exit-code=7' || echo "status $?"
        root_bare
        unshare --pid --fork --mount-proc /run/initramfs/shutdown exit --exit-code=3 || echo "status $?"
        storage | cmp - /run/before
        await test -s /run/heard; cat /run/heard"#,
    );
    assert_eq!(output, "ended\nstatus 7\nstatus 3\nEXIT_STATUS=7\nX_SYSTEMD_SHUTDOWN=exit");
}

/// `change` runs after the restore, before the engine starts. Returns the end, its disks judged.
fn under_systemd(system: System, change: &str) -> Ending {
    let mut guest = Guest::full(system, Root::Stack).start();
    let unit = format!("[Service]\nExecStopPost=/bin/sh -c '{change}'\n");
    guest.run("pivotdown install --engine");
    guest.put("/run/systemd/system/pivotdown.service.d/change.conf", unit);
    let mut ending =
        guest.shut_down("systemctl daemon-reload; echo precious >/file; systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_lacks("systemd-shutdown[1]");
    assert!(ending.stopped("md0") && !ending.key_in_ram(1));
    assert_stack_intact(&mut ending);
    ending
}

fn takes_debian_down_with_any_stage(system: System) {
    assert!(under_systemd(system, "true").assert_shows(RELEASED).unmounted("dm-1"));
    let to_dracut = "rm -rf /run/initramfs/*; touch /run/initramfs/.need_shutdown; /usr/lib/dracut/dracut-initramfs-restore";
    assert!(under_systemd(system, to_dracut).assert_lacks(RELEASED).unmounted("dm-1"));
    under_systemd(system, "rm /run/initramfs/shutdown").assert_shows(NO_PIVOT);
}

#[test]
fn debian_13_goes_down_with_our_stage_with_dracuts_and_with_none() {
    takes_debian_down_with_any_stage(System::Debian13);
}

#[test]
fn debian_12_goes_down_with_our_stage_with_dracuts_and_with_none() {
    takes_debian_down_with_any_stage(System::Debian12);
}
