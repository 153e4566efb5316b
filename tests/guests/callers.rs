//! The programs that call /sbin/shutdown, once that is ours.

use crate::harness::{Action, Guest, Root, System, recipe};
use crate::inits::Init;
use std::fs;

const RELEASED: &str = "pivotdown: released everything";
const CHOOSE_LINUX: &str = "mkdir -p /etc/pivotdown.conf.d
    echo rd.shutdown.dialect=linux >/etc/pivotdown.conf.d/dialect.conf";

fn with_our_command(mut guest: Guest) -> Guest {
    let version =
        guest.run("pivotdown install --shutdown-command=bsd >/dev/null 2>&1; /sbin/shutdown -V");
    assert!(version.ends_with(env!("CARGO_PKG_VERSION")), "{version}");
    guest
}

fn under_systemd() -> Guest {
    with_our_command(Guest::full(System::Debian13, Root::Stack).start())
}

/// Sends Debian's qemu-ga the request of `virsh shutdown` or `virsh reboot`.
fn ask_qemu_guest_agent(mode: &str, action: Action) {
    let files = fs::read(recipe("qemu-ga").join("files.tar")).unwrap();
    let mut guest = under_systemd();
    guest.put("/run/files.tar", files);
    guest.run(
        "tar -xf /run/files.tar -C / --keep-directory-symlink
         systemd-run --unit qemu-ga qemu-ga --method unix-listen --path /run/qemu-ga.socket
         await test -S /run/qemu-ga.socket",
    );
    let request = format!(r#"{{"execute": "guest-shutdown", "arguments": {{"mode": "{mode}"}}}}"#);
    let ending = guest
        .shut_down(&format!("echo '{request}' | socat -t 600 - /run/qemu-ga.socket >/dev/console"));
    ending.assert_action(action).assert_lacks("GenericError");
    ending.assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn qemu_guest_agent_reboots() {
    ask_qemu_guest_agent("reboot", Action::Reboot);
}

#[test]
fn qemu_guest_agent_powers_off_and_halts() {
    ask_qemu_guest_agent("powerdown", Action::PowerOff);
    ask_qemu_guest_agent("halt", Action::Halt);
}

#[test]
fn ansibles_command_line_reboots() {
    let ending = under_systemd().shut_down(r#"/sbin/shutdown -r 0 "Reboot initiated by Ansible""#);
    ending.assert_action(Action::Reboot).assert_shows(RELEASED).assert_stack_released();
}

/// As dnf-automatic does. The clock is moved on, where `+5` would cost five minutes.
#[test]
fn a_reboot_outlives_the_service_that_asked_for_it() {
    let mut guest = under_systemd();
    guest.run(&format!("{CHOOSE_LINUX}; date -s 2040-01-01T08:00"));
    // The other process that the service leaves behind is the control: systemd kills it.
    guest.put(
        "/run/update",
        "#!/bin/sh\nsetsid sleep 9999 & echo $! >/run/control\nexec shutdown -r 02:00 updated\n",
    );
    let said = guest.run("systemd-run --wait --pipe --property Type=oneshot sh /run/update");
    assert!(said.contains("reboot at Mon 2040-01-02 02:00") && !said.contains("warning"), "{said}");
    guest.run("await test ! -e /proc/$(cat /run/control); shutdown --show");
    let ending = guest.shut_down("date -s 2040-01-02T01:59:58");
    ending.assert_action(Action::Reboot).assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn no_user_replaces_roots_reboot_and_a_ups_does() {
    let mut guest = Init::Busybox.start();
    guest.run(&format!("chmod 1777 /tmp; {CHOOSE_LINUX}; chmod 600 /etc/pivotdown.conf"));
    let user = "setpriv --reuid 1000 --regid 1000 --clear-groups pivotdown shutdown";
    let mut expect = |script: &str, status: i32, text: &str| {
        let output = guest.try_run(script);
        assert!(output.status == status && output.text.contains(text), "{script}: {output:?}");
    };
    expect(&format!("{user} -h 30"), 0, "/etc/pivotdown.conf: ignoring this file");
    expect(&format!("{user} -h 40"), 0, "this replaces the poweroff");
    expect("pivotdown shutdown -r 600", 0, "asked for by user 1000");
    expect(&format!("{user} -h 1"), 1, "asked for by root");
    guest.shut_down("pivotdown shutdown -h +0").assert_action(Action::PowerOff);
}

#[test]
fn ctrl_alt_del_reboots_sysvinit_in_the_linux_dialect() {
    let mut guest = with_our_command(Init::Sysvinit.start());
    guest.run(&format!("{CHOOSE_LINUX}; grep 'ctrlaltdel:/sbin/shutdown -t1 -a' /etc/inittab"));
    // The kernel sends this signal for those keys.
    guest.shut_down("kill -INT 1").assert_action(Action::Reboot);
}
