//! The commands that the manual shows, and what it says of RAM and of old kernels.

use crate::harness::{Action, Ending, Guest, Setup, To, shown};
use crate::packages::{assert_purge_leaves_nothing, with_deb};

const RELEASED: &str = "pivotdown: released everything";

fn debugging(heading: &str) -> Vec<String> {
    shown("docs/debugging.md", heading)
}

#[test]
fn migrating_and_back() {
    let mut guest = with_deb();
    let to_pivotdown = shown("docs/migrating.md", "To pivotdown");
    assert!(guest.run(&to_pivotdown[0]).contains("mdadm.shutdown"));
    guest.run("pivotdown install --engine");
    assert_purge_leaves_nothing(guest);
}

#[test]
fn debugging_and_the_whole_image() {
    let mut guest = with_deb();
    guest.run(&shown("docs/migrating.md", "To pivotdown")[1]);
    let unit = guest.run("systemctl show --property ExecStop pivotdown");
    assert!(unit.contains("pivotdown restore ;") && !unit.contains("--lean"), "{unit}");

    let shell = debugging("A shell");
    guest.run(&shell[0]);
    assert!(guest.try_run("pivotdown check").text.contains("rd.break"));
    guest.run(&shell[2]);
    guest.run(&debugging("Shorter waits")[0]);
    let before = guest.run(&debugging("Before")[0]);
    assert!(!before.contains("rd.break") && !before.contains("ignoring"), "{before}");

    guest.run(&shell[0]);
    guest.run(&debugging("Every step")[0]);
    guest.run("systemd-run --property DefaultDependencies=no bash -c 'exec -a @holder sleep 1d'");
    guest.begin_shut_down("systemctl poweroff");
    for (line, answer) in shell[1].lines().zip(["vg-root /oldroot ext4", "/oldroot/", RELEASED]) {
        guest.expect("pre-shutdown:/# ");
        guest.type_line(line);
        guest.expect(answer);
    }
    let ending = guest.end();
    ending.assert_action(Action::PowerOff).assert_shows("teardown: ").assert_stack_released();
}

/// Each secret is put together by a process that ends, so that no script holds it whole.
fn shut_down_with_secrets(setup: Setup) -> Ending {
    let mut guest = setup.on_stack().start();
    guest.run(
        "root_minimal
         echo in-a-file | tr a-z A-Z | xargs yes | head -c 8M >/secret
         echo in-run | tr a-z A-Z | sed s/$/-SECRET/ >/run/secret",
    );
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_shows(RELEASED).assert_stack_released();
    ending
}

#[test]
fn the_key_leaves_ram_and_the_contents_of_files_stay() {
    let ending = shut_down_with_secrets(Guest::small());
    assert!(ending.in_ram("IN-A-FILE\nIN-A-FILE"));
}

#[test]
fn with_init_on_free_the_contents_go_too_but_not_those_in_run() {
    let ending = shut_down_with_secrets(Guest::small().cmdline("init_on_free=1"));
    assert!(!ending.in_ram("IN-A-FILE\nIN-A-FILE"));
    assert!(ending.in_ram("IN-RUN-SECRET"));
}

/// A seccomp program that answers ENOSYS to the system calls of x86-64 after number `last`.
fn refuse_calls_after(last: u32) -> Vec<u8> {
    let load_number = (0x20, 0, 0);
    let skip_one_unless_above = (0x25, 1, last);
    let refuse = (0x06, 0, libc::SECCOMP_RET_ERRNO | 38);
    let allow = (0x06, 0, libc::SECCOMP_RET_ALLOW);
    let encode = |(code, skip, value): (u8, u8, u32)| [[code, 0, 0, skip], value.to_le_bytes()];
    [load_number, skip_one_unless_above, refuse, allow].map(encode).concat().concat()
}

#[test]
fn the_system_calls_of_linux_3_17_are_enough() {
    const KEXEC_FILE_LOAD: u32 = 320;
    let mut guest = Guest::small().on_stack().start();
    guest.put("/run/3.17", refuse_calls_after(KEXEC_FILE_LOAD));
    let old = "setpriv --seccomp-filter /run/3.17 /run/guest/bin/pivotdown";
    let trace = guest.run(&format!("strace -Z -e trace=statx {old} plan"));
    assert!(trace.contains("ENOSYS"), "the filter does nothing:\n{trace}");

    guest.run(&format!("{old} pack /run/image; {old} restore --image /run/image"));
    guest.exec(&format!("{old} engine poweroff"));
    guest.end().assert_action(Action::PowerOff).assert_shows(RELEASED).assert_stack_released();
}
