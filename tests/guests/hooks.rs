//! Hooks of every kind in the stage: their order, their arguments, and what a bad one may cost.

use crate::harness::{Action, Ending, Guest, System, To, recipe};

const RELEASED: &str = "pivotdown: released everything";
const UNMOUNTED: &str = "EXT4-fs (dm-1): unmounting filesystem";
const STOPPED: &str = "md: md0 stopped.";

/// Shell functions: `hook PHASE/NAME SCRIPT` for dracut's kind, `module NAME MANIFEST SCRIPT` for ours.
pub const WRITERS: &str = r#"
    hook() {
        mkdir -p "/run/initramfs/lib/dracut/hooks/${1%/*}"
        printf '%s\n' "$2" >"/run/initramfs/lib/dracut/hooks/$1.sh"
    }
    module() {
        mkdir -p "/etc/pivotdown/modules/$1"
        printf "$2\n" >"/etc/pivotdown/modules/$1/manifest"
        printf '#!/bin/sh\n%s\n' "$3" >"/etc/pivotdown/modules/$1/run"
        chmod 755 "/etc/pivotdown/modules/$1/run"
    }
"#;

fn on_stack(script: &str) -> Guest {
    let mut guest = Guest::small().on_stack().start();
    guest.run(&format!("{WRITERS}{script}"));
    guest
}

const DRACUT_HOOKS: &str = r#"
    root_dracut
    say='say() { echo "<5>call: $* [$first] $ACTION $(command -v getarg)" >/dev/kmsg; }; first=$1'
    volume='$(if [ -e /sys/block/dm-1 ]; then echo there; else echo gone; fi)'
    hook pre-shutdown/50-early "$say; say early \$(ls -d /oldroot/etc)"
    hook shutdown/10-succeeds "$say; say succeeds $volume"
    hook shutdown/40-fails-twice "$say; say twice $volume; echo >>/tries; local n; n=\$(stat -c %s /tries); [ \$n = 3 ]"
    hook shutdown/45-always-fails "$say; say always; return 1"
"#;

/// What the hooks saw, with a call that is repeated at once counted once.
fn calls(ending: &Ending) -> Vec<&str> {
    let lines = ending.console.lines().filter_map(|line| line.split_once("] call: "));
    let mut calls: Vec<_> = lines.map(|(_, call)| call.trim_end()).collect();
    calls.dedup();
    calls
}

#[test]
fn dracuts_hooks_see_the_same_under_dracut_and_under_us() {
    let theirs = on_stack(DRACUT_HOOKS).hand_over(To::Dracut, "reboot");
    let ours = on_stack(&format!("{DRACUT_HOOKS} rm /run/initramfs/shutdown; root_bare"));
    let ours = ours.hand_over(To::Stage, "reboot");
    let round = ["twice gone [] reboot getarg", "always [] reboot getarg"];
    let first = ["early /oldroot/etc [] reboot getarg", "succeeds there [] reboot getarg"];
    let expected = [&first[..], &round, &round, &round, &["always [final] reboot getarg"]].concat();
    assert_eq!(calls(&theirs), expected);
    assert_eq!(calls(&ours), expected);
    ours.assert_action(Action::Reboot).assert_stack_released();
    ours.assert_order(&["call: early", UNMOUNTED, "call: succeeds", STOPPED, "call: twice"]);
    ours.assert_shows("hook 45-always-fails.sh failed with status 1");
    theirs.assert_shows("Disassembling");
    ours.assert_lacks("Disassembling");
}

#[test]
fn the_default_limit_waits_for_a_hook_that_is_still_writing() {
    let mut guest = Guest::small().on_stack().start();
    let script = "for n in $(seq 20); do dd if=/dev/zero of=/dev/vdd bs=64k count=1 conv=fsync status=none; sleep 5; done
                  echo all written";
    crate::inspect::add_hook(
        &mut guest,
        "scrub",
        "phase = shutdown\nprograms = dd seq sleep",
        script,
    );
    guest.run("root_minimal");
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending
        .assert_order(&["waiting for shutdown hook 50-scrub", "all written"])
        .assert_stack_released();
}

#[test]
fn each_bad_hook_costs_its_own_step_alone() {
    let guest = on_stack(
        r#"
        module sleeps 'phase = shutdown\norder = 5\ntimeout = 9s\nprograms = sleep' \
            'trap "" TERM; sleep 9999 <>/dev/dm-1 & echo asleep; wait'
        module crashes 'phase = pre-shutdown' 'kill -ABRT $$'
        module floods 'phase = pre-shutdown\nprograms = seq' 'seq 100000'
        module reads 'phase = pre-shutdown\nprograms = cat' 'cat; echo "read to the end"'
        module leaves 'phase = pre-shutdown\nprograms = sleep' 'cd /oldroot; sleep 9999 &'
        module typo 'phase = last\n\nordr = 3' 'echo must not run'
        module loose 'phase = last' 'echo must not run'
        chown 1000 /etc/pivotdown/modules/loose/run
        module good 'phase = last\nprograms = dmesg grep' 'dmesg | grep -o "50-reads: read to the end"'
        root_minimal 2>/run/warnings
        grep 'typo/manifest:3: unknown key "ordr"' /run/warnings
        grep 'hook loose is refused: .*/loose/run belongs to user 1000' /run/warnings

        hook shutdown/50-loose 'echo must not run'
        chmod 666 /run/initramfs/lib/dracut/hooks/shutdown/50-loose.sh
        modprobe i6300esb
        echo WATCHDOG_USEC=6000000 >/run/guest/environment
        "#,
    );
    let ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_action(Action::PowerOff).assert_stack_released().assert_lacks("must not run");
    ending.assert_shows("hook 50-loose.sh is refused").assert_order(&[
        "hook 50-crashes died of SIGABRT",
        "lines are left out",
        "50-floods: 100000",
        "50-reads: read to the end",
        UNMOUNTED,
        "05-sleeps: asleep",
        "hook 05-sleeps ran out of time",
        STOPPED,
        "50-good: 50-reads: read to the end",
    ]);
    ending.assert_shows(RELEASED).assert_lacks("50-floods: 50000");
    let after_the_limit = ending.console.split_once("ran out of time").unwrap().1;
    assert!(!after_the_limit.contains("asleep"), "it was tried again");
}

#[test]
fn a_hook_dropped_into_the_minimal_root_gets_a_shell_and_none_is_started_for_nothing() {
    let script =
        "root_minimal; [ ! -e /run/initramfs/bin/sh ]; hook shutdown/40-late 'ls -d /dev/null'";
    let ending = on_stack(script).hand_over(To::Stage, "poweroff");
    ending.assert_order(&[STOPPED, "40-late.sh: /dev/null"]).assert_stack_released();

    // The stock image has only dracut's own hooks. A hook that is added shows that the spy works.
    let spied = r#"
        root_dracut; rm /run/initramfs/shutdown /run/initramfs/bin/sh; root_bare
        ls /run/initramfs/lib/dracut/hooks/shutdown/25-dm-shutdown.sh
        cp /usr/bin/busybox /run/initramfs/ash
        printf '#!/ash\necho "<5>a shell started" >/dev/kmsg\n' >/run/initramfs/bin/sh
        chmod 755 /run/initramfs/bin/sh
    "#;
    let ending = on_stack(spied).hand_over(To::Stage, "poweroff");
    ending.assert_shows(RELEASED).assert_lacks("a shell started");
    let ending =
        on_stack(&format!("{spied} hook shutdown/50-any :")).hand_over(To::Stage, "poweroff");
    ending.assert_shows("a shell started");
}

#[test]
fn the_manuals_module_and_a_finalrd_hook_run_in_an_image_with_an_older_libc() {
    let manual = include_str!("../../docs/modules.md");
    let example = manual.split_once("```sh\n").unwrap().1.split_once("```").unwrap().0;
    let mut guest = on_stack("echo secret >/dev/vdf; sync /dev/vdf");
    assert!(guest.run(example).contains("40-scratch"));
    guest.put(
        "/etc/finalrd/note.finalrd",
        r#"#!/bin/bash
        if [[ $1 == setup ]]; then echo "from the host" >"$DESTDIR/note"; else echo "$1: $(</note)"; fi"#,
    );
    guest.put(
        "/run/old.img",
        std::fs::read(recipe(System::Debian12.recipe()).join("initrd.img")).unwrap(),
    );
    // The host's dd cannot start with that image's libraries.
    guest.run(
        "pivotdown restore --lean --image /run/old.img; rm /run/old.img; cp /usr/bin/dd /run/initramfs/dd
         chroot /run/initramfs /dd --version 2>&1 | grep GLIBC",
    );
    let mut ending = guest.hand_over(To::Stage, "poweroff");
    ending.assert_stack_released().assert_order(&[
        STOPPED,
        "40-scratch: wiped before the poweroff",
        "50-note.finalrd: poweroff: from the host",
    ]);
    ending.inspect().run("cmp -n 512 /dev/vdf /dev/zero");
}
