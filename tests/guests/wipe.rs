//! `rd.shutdown.wipe`, judged by counting marked pages in the guest's RAM.

use crate::harness::{Action, Ending, Guest, Setup, To};
use crate::inspect::{add_hook, json, next_boot_on_stack};

const MARKS: &str = include_str!("wipe/marks.sh");
const COMMON: &str = include_str!("scenarios/scripts/common.sh");
/// Each kind of page that marks.sh makes, and how many.
const KINDS: [(&str, usize); 9] = [
    ("FILE", 8000),
    ("PROCESS", 8000),
    ("RUN", 8000),
    ("RAMFS", 2000),
    ("SHM", 2000),
    ("HUGE", 2048),
    ("ZRAM", 4000),
    ("ZSWAP", 4000),
    ("KEY", 1),
];

fn marked(setup: Setup) -> Guest {
    setup.on_stack().prepare(&format!("{MARKS}mark_everything")).start()
}

/// How many are left of each of [`KINDS`]. It prints them, and the names of files too.
fn left(ending: &Ending) -> Vec<usize> {
    let names = KINDS.iter().map(|kind| kind.0).chain(["NAME"]);
    let marks: Vec<_> = names.clone().map(|name| format!("MARK-{name}-PAGE")).collect();
    let mut counts = ending.count_in_ram(&Vec::from_iter(marks.iter().map(String::as_str)));
    println!("left in RAM: {:?}", Vec::from_iter(names.zip(&counts)));
    counts.pop();
    counts
}

#[track_caller]
fn assert_wiped(ending: &Ending) {
    ending.assert_shows("pivotdown: cleared ").assert_lacks("that is not all");
    ending.assert_lacks("oom-killer").assert_lacks("allocation failure");
    for ((kind, made), left) in KINDS.into_iter().zip(left(ending)) {
        assert!(left <= made / 1000, "{left} of {made} pages of {kind} are left");
    }
}

#[test]
fn without_the_option_every_kind_of_page_stays() {
    let ending = marked(Guest::small()).hand_over(To::Stage, "poweroff");
    ending.assert_stack_released().assert_lacks("cleared");
    for ((kind, made), left) in KINDS.into_iter().zip(left(&ending)) {
        assert!(left > made / 4, "only {left} of {made} pages of {kind} are found");
    }
}

#[test]
fn every_kind_of_page_goes_and_the_last_hooks_the_report_and_the_watchdog_work() {
    let mut guest = marked(Guest::small());
    let script = "read -r text </run/flag; echo \"the flag says $text\" >/dev/kmsg";
    add_hook(&mut guest, "ups", "phase = last\nif-exists = /run/flag", script);
    guest.run(
        "ext4 /dev/vda /boot 64M; echo battery >/run/flag; options rd.shutdown.wipe=1; root_minimal
         modprobe watchdog stop_on_reboot=0; modprobe i6300esb
         echo WATCHDOG_USEC=10000000 >/run/guest/environment",
    );
    let mut ending = guest.hand_over(To::Engine, "poweroff");
    ending.assert_action(Action::PowerOff).assert_stack_released();
    ending.assert_order(&["released everything", "cleared ", "the flag says battery"]);
    assert_wiped(&ending);

    let mut guest = next_boot_on_stack(&mut ending);
    guest.run("mount /dev/vda /boot; pivotdown collect");
    let wipe = &json(&mut guest, "last")["report"]["wipe"];
    let [free, total] = ["free_memory", "total_memory"].map(|name| wipe[name].as_u64().unwrap());
    assert!(wipe["is_complete"] == true && free > total * 3 / 4 && free < total, "{wipe}");
}

#[test]
fn a_root_that_stays_is_cleared_too_with_little_memory_free() {
    let mut guest = marked(Guest::small());
    guest.run(&format!(
        "{COMMON}start_target; hold_file file /held
         options rd.shutdown.wipe=1 rd.shutdown.timeout.umount=10; root_minimal
         echo 2 >/proc/sys/vm/overcommit_memory; echo 1 >/proc/sys/vm/panic_on_oom
         echo 150 >/proc/sys/vm/nr_hugepages"
    ));
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_shows("not released");
    assert_wiped(&ending);
    assert!(!ending.any_key_in_ram());
    assert_eq!(
        ending.inspect().run("open_stack; mount /dev/vg/root /mnt; wc -c </mnt/file"),
        "32768000"
    );
}

#[test]
fn a_deadline_ends_the_wipe() {
    let mut guest = Guest::small().memory(3072).on_stack().start();
    guest.run("options rd.shutdown.wipe=1 rd.shutdown.deadline=1500ms; root_minimal; sync");
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_stack_released();
    ending.assert_order(&["the deadline cut the clearing of free memory short", "that is not all"]);
}

#[test]
fn the_engine_clears_ram_without_a_pivot() {
    let mut guest = marked(Guest::small());
    guest.run("options rd.shutdown.wipe=1 rd.shutdown.pivot=never");
    let ending = guest.hand_over(To::Engine, "poweroff");
    assert_wiped(ending.assert_action(Action::PowerOff).assert_lacks("EXT4-fs error"));
}

#[test]
fn the_loaded_kernel_of_a_kexec_stays_whole() {
    let mut guest = marked(Guest::small());
    guest.run("kexec -l /usr/guest/vmlinuz --append 'console=ttyS0'; options rd.shutdown.wipe=1");
    let ending = guest.hand_over(To::Stage, "kexec");
    assert_wiped(ending.assert_action(Action::Kexec));
}

#[test]
fn every_processor_and_numa_node_is_cleared() {
    let mut guest = marked(Guest::small().qemu(&["-smp", "2"]).cmdline("numa=fake=2"));
    guest.run(
        "test -d /sys/devices/system/node/node1; test $(nproc) = 2; options rd.shutdown.wipe=1",
    );
    assert_wiped(guest.hand_over(To::Stage, "poweroff").assert_action(Action::PowerOff));
}

#[test]
fn with_init_on_free_none_is_left_and_free_memory_is_not_passed_over() {
    let mut guest = marked(Guest::small().cmdline("init_on_free=1"));
    guest.run("options rd.shutdown.wipe=1");
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_shows("and init_on_free=1 the rest").assert_lacks("clearing RAM");
    // The kernel never frees the buffers in which it has compressed the last pages.
    for ((kind, _), left) in KINDS.into_iter().zip(left(&ending)) {
        assert!(left <= if kind == "ZSWAP" { 2 } else { 0 }, "{left} pages of {kind} are left");
    }
}
