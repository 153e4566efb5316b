//! Whose `shutdown` the init pivots into, if any, and from which image.

use crate::harness::{Action, Guest, To};

const PIVOT: &str = "changed into root pivot";
const RELEASED: &str = "pivotdown: released everything";

const MODULE: &str = r#"mkdir -p /etc/pivotdown/modules/ups; cd /etc/pivotdown/modules/ups
    echo 'phase = last' >manifest; printf '#!/bin/sh\necho called' >run; chmod 755 run; cd /"#;

/// A home-made exitrd.
const OTHER_TOOL: &str = r#"mkdir -p /run/initramfs; cp /run/guest/busybox /run/initramfs
    printf '#!/busybox sh\necho the other tool ran >/dev/kmsg\n/busybox poweroff -f' >/run/initramfs/shutdown
    chmod 755 /run/initramfs/shutdown"#;

/// Defines `image FILE`, which makes one with a hook that names that file.
const IMAGE: &str = r#"image() {
    mkdir -p /tmp/tree/lib/dracut/hooks/shutdown "${1%/*}"
    echo "echo hook of $1" >/tmp/tree/lib/dracut/hooks/shutdown/10-a.sh
    (cd /tmp/tree; find . | busybox cpio -o -H newc 2>/dev/null) >"$1"
}"#;

#[test]
fn a_plain_root_pivots_for_a_hook_unless_that_is_forbidden() {
    for (options, pivots) in [("rd.shutdown.pivot=auto", true), ("rd.shutdown.pivot=never", false)]
    {
        let mut guest = Guest::small().on_plain_root().start();
        assert!(guest.run("pivotdown arm").starts_with("no pivot is wanted"));
        guest.run(&format!("{MODULE}; pivotdown arm; options {options}; pivotdown restore"));
        let ending = guest.hand_over(To::Systemd, "poweroff");
        ending.assert_action(Action::PowerOff);
        assert_eq!((ending.shows(PIVOT), ending.shows("50-ups: called")), (pivots, pivots));
    }
}

#[test]
fn in_a_container_nothing_is_built_and_it_says_so() {
    let mut guest = Guest::small().on_stack().start();
    for command in ["arm", "restore", "check"] {
        let said = guest.try_run(&format!("unshare --pid --fork pivotdown {command}")).text;
        assert!(said.contains("this is a container"), "{said}");
    }
    guest.run("test ! -e /run/initramfs; pivotdown arm; test -x /run/initramfs/shutdown");
}

#[test]
fn after_a_failed_restore_with_no_fallback_the_other_tool_pivots() {
    let mut guest = Guest::small().on_stack().start();
    let said = guest.run(&format!(
        "{OTHER_TOOL}; options rd.shutdown.onfailure=stay; pivotdown arm; pivotdown check || :"
    ));
    assert!(said.contains("is kept as") && said.contains("is another tool's"), "{said}");
    assert_eq!(guest.try_run("echo junk >/image; pivotdown restore --image /image").status, 1);
    let ending = guest.hand_over(To::Systemd, "poweroff");
    ending.assert_action(Action::PowerOff).assert_order(&[PIVOT, "the other tool ran"]);
}

#[test]
fn an_entry_planted_on_the_esp_or_an_image_that_anyone_may_write_runs_no_hook() {
    for (mode, hook_of_boot) in [("600", true), ("666", false)] {
        let mut guest = Guest::small().on_stack().start();
        let said = guest.run(&format!(
            r#"{IMAGE}; own=/boot/initrd.img-$(uname -r); image $own; chmod {mode} $own
            image /efi/planted; mkdir -p /efi/loader/entries
            printf 'version %s\ninitrd /planted' $(uname -r) >/efi/loader/entries/a.conf
            options rd.shutdown.root=image; pivotdown restore; stat -c %a /run/initramfs"#
        ));
        let expected = if hook_of_boot {
            "into /run/initramfs\n700"
        } else {
            "minimal root in /run/initramfs\n755"
        };
        assert!(said.ends_with(expected), "{said}");
        let ending = guest.hand_over(To::Stage, "poweroff");
        ending.assert_shows(RELEASED).assert_lacks("hook of /efi").assert_stack_released();
        assert_eq!(ending.shows("hook of /boot"), hook_of_boot);
    }
}
