//! PID 1 reaches the requested action whatever happens to it.

use crate::harness::{Action, Bus, Guest, To};
use std::time::Duration;

const RELEASED: &str = "pivotdown: released everything";

/// The stack, with `script` to run in the stage before the teardown.
fn with_hook(script: &str) -> Guest {
    let mut guest = Guest::small().on_stack().start();
    guest.run("echo precious >/file; root_minimal; cp /run/guest/busybox /run/initramfs/");
    guest.put("/run/initramfs/lib/dracut/hooks/pre-shutdown/10-trouble.sh", script);
    guest
}

fn assert_released(guest: Guest, sign: &str) {
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&[sign, RELEASED]).assert_stack_released();
}

fn strike_the_teardown(signal: &str) -> Guest {
    with_hook(&format!("/busybox killall -{signal} pivotdown:pid1"))
}

#[test]
fn a_teardown_that_crashes_is_begun_again() {
    assert_released(strike_the_teardown("SEGV"), "the teardown crashed");
}

#[test]
fn a_teardown_that_aborts_is_killed_or_hangs_is_begun_again() {
    assert_released(strike_the_teardown("ABRT"), "the teardown crashed");
    assert_released(strike_the_teardown("KILL"), "the teardown crashed");
    assert_released(strike_the_teardown("STOP"), "the teardown stopped answering");
}

#[test]
fn signals_to_pid_1_change_nothing() {
    let script =
        "for s in SEGV ABRT BUS TERM INT HUP QUIT USR1 PIPE; do kill -$s 1; done; echo all sent";
    assert_released(with_hook(script), "all sent");
}

#[test]
fn a_fault_in_pid_1_ends_in_the_action() {
    let guest = with_hook(
        r#"range=$(/busybox sed -n 's/ .*\[stack\]//p' /proc/1/maps)
        from=$((0x${range%-*} / 4096)) to=$((0x${range#*-} / 4096))
        /busybox dd if=/dev/zero of=/proc/1/mem bs=4096 seek=$from count=$((to - from)) conv=notrunc
        echo stack erased; /busybox sleep 1000"#,
    );
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_shows("stack erased").assert_lacks(RELEASED);
    assert!(ending.seconds() < 80.0, "the hook's time limit ended it");
}

#[test]
fn a_panic_in_pid_1_ends_in_the_action() {
    let mut guest = Guest::small().on_plain_root().start();
    // The standard library panics if a sleep fails, and the least uptime makes PID 1 sleep.
    guest.run(
        "strace -o /dev/null -p 1 -e inject=clock_nanosleep:error=EINVAL:when=1 >/dev/null 2>&1 &
        mkdir /run/sendsigs.omit.d; echo $! >/run/sendsigs.omit.d/strace
        await grep -q 'TracerPid:.[1-9]' /proc/1/status
        echo MINIMUM_UPTIME_USEC=100000000000 >/run/guest/environment",
    );
    guest.hand_over(To::Engine, "halt").assert_action(Action::Halt).assert_shows("panicked");
}

#[test]
fn with_no_new_process_to_be_had_the_stack_is_still_released() {
    assert_released(with_hook("echo 20 >/proc/sys/kernel/threads-max; echo limited"), "limited");
}

#[test]
fn with_no_memory_left_the_stack_is_still_released() {
    let script = "/busybox mkdir /full; /busybox mount -t ramfs full /full
        /busybox dd if=/dev/zero of=/full/file bs=1M";
    assert_released(with_hook(script), "Out of memory");
}

fn assert_released_unseen(guest: Guest) {
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_lacks(RELEASED);
    assert!(!ending.key_in_ram(1));
    let script = "stack_is_clean; mount /dev/mapper/vg-root /mnt; cat /mnt/file";
    assert_eq!(ending.inspect().run(script), "precious");
}

#[test]
fn a_console_that_blocks_changes_nothing() {
    let mut guest = with_hook("/busybox seq 3000");
    // With the kernel's log off, the lines go to the terminal, whose output is stopped.
    guest.run(
        "echo 0 >/proc/sys/kernel/printk; cd /run
        /run/guest/busybox sleep 999 </dev/ttyS0 >/dev/null 2>&1 &
        stty -F /dev/ttyS0 ixon -ixany; await test -e /proc/$!/fd/0",
    );
    guest.type_keys("\x13");
    assert_released_unseen(guest);
}

#[test]
fn no_console_changes_nothing() {
    let mut guest = Guest::small().cmdline("console=null").on_stack().start();
    guest.run("echo precious >/file; root_minimal");
    assert_released_unseen(guest);
}

/// Without the option, the driver itself stops the watchdog within reboot(2).
const DRIVER: &str = "modprobe watchdog stop_on_reboot=0; modprobe i6300esb";
const SHORT_WATCHDOG: &str = "echo WATCHDOG_USEC=4000000 >/run/guest/environment";

#[test]
fn an_armed_watchdog_is_fed_and_stays_armed() {
    let mut guest = with_hook("/busybox sleep 10");
    guest.run(&format!("{DRIVER}; {SHORT_WATCHDOG}"));
    let ending = guest.hand_over(To::Engine, "poweroff");
    ending.assert_action(Action::PowerOff).assert_stack_released();
    assert!(ending.watchdog_is_armed());
}

#[test]
fn the_watchdog_ends_a_wait_that_has_no_limit() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{DRIVER}; {SHORT_WATCHDOG}"));
    guest.run("root_minimal; options rd.shutdown.timeout=0 rd.shutdown.timeout.umount=0");
    guest.run("ext4 /dev/vdd /mnt 64M; sync");
    guest.throttle("vdd", 1);
    guest.run("dd if=/dev/zero of=/mnt/file bs=1M count=20 status=none");
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.end_within(Duration::from_secs(120)).assert_action(Action::Watchdog);
}

#[test]
fn a_watchdog_that_was_off_stays_off_and_kexec_falls_back_to_the_reboot_parameter() {
    let mut guest = Guest::small().on_stack().start();
    guest.run(DRIVER);
    guest.run("root_minimal; mkdir -p /run/systemd; echo rescue >/run/systemd/reboot-param");
    let ending = guest.hand_over(To::Engine, "kexec");
    ending.assert_action(Action::Reboot).assert_order(&["cannot kexec", "with command 'rescue'"]);
    assert!(!ending.watchdog_is_armed());
}

/// sbd, wdmd and Proxmox HA leave a watchdog running so that it resets a node that is fenced.
#[test]
fn a_watchdog_that_was_left_running_is_not_fed() {
    let open = "modprobe watchdog stop_on_reboot=0; modprobe i6300esb heartbeat=6
        sh -c 'while echo; do sleep 1; done' >/dev/watchdog 2>/dev/null &
        await grep -qx active /sys/class/watchdog/watchdog0/state";
    // In the second case systemd asks for a watchdog too, but the cluster's daemon has it.
    for (to, script) in [(To::Stage, "kill -KILL $!"), (To::Engine, SHORT_WATCHDOG)] {
        let mut guest = with_hook("/busybox sleep 20");
        guest.run(&format!("{open}; {script}"));
        guest.hand_over(to, "poweroff").assert_action(Action::Watchdog);
    }
}

/// Each of these SCSI disks has a write in its cache, which the kernel flushes within reboot(2).
fn with_slow_flushes(disks: &[&'static str], seconds: u64, options: &str) -> Guest {
    let mut guest = Guest::small().prepare("modprobe -a virtio_scsi sd_mod").start();
    guest.run(&format!("root_minimal; options {options}"));
    for (&disk, letter) in disks.iter().zip('a'..) {
        guest.attach(Bus::Scsi, disk);
        guest.run(&format!(
            "await test -b /dev/sd{letter}
            dd if=/dev/zero of=/dev/sd{letter} bs=4k count=1 oflag=direct status=none"
        ));
        guest.served(disk).slow_flushes(1, seconds);
    }
    guest
}

#[test]
fn a_reboot_that_is_slow_in_its_drivers_is_not_cut_short() {
    let ending = with_slow_flushes(&["vde", "vdf"], 55, "").hand_over(To::Stage, "reboot");
    ending.assert_action(Action::Reboot).assert_lacks("sysrq").assert_shows("Restarting system");
    assert!(ending.seconds() > 100.0, "the drivers were not slow");
}

#[test]
fn a_reboot_that_hangs_in_a_driver_is_forced_and_a_power_off_says_that_it_cannot_be() {
    let hanging = || with_slow_flushes(&["vdf"], 9999, "rd.shutdown.timeout.data=5");
    let ending = hanging().hand_over(To::Stage, "reboot");
    ending.assert_action(Action::Reboot).assert_order(&["forcing the reboot", "sysrq: Resetting"]);

    let mut guest = hanging();
    guest.begin_hand_over(To::Stage, "poweroff");
    let ending = guest.end_within(Duration::from_secs(20));
    ending.assert_action(Action::Hung).assert_shows("cannot be forced").assert_lacks("sysrq");
}
