//! `shutdown` under real inits.

use crate::harness::{Action, Guest, Root, System};
use crate::inits::{Init, assert_engine_ran};
use std::time::Duration;

const RELEASED: &str = "pivotdown: released everything";
const OTHER_INITS: [Init; 4] = [Init::Busybox, Init::Sysvinit, Init::Openrc, Init::Runit];
const OPTIONS: [(&str, Action); 3] =
    [("-h", Action::Halt), ("-p", Action::PowerOff), ("-r", Action::Reboot)];

fn ask(init: Init, option: &str, action: Action) {
    let ending = init.start().shut_down(&format!("pivotdown shutdown {option} now"));
    // runit has no halt of its own.
    let is_impossible = init == Init::Runit && action == Action::Halt;
    ending.assert_action(if is_impossible { Action::PowerOff } else { action });
}

#[test]
fn each_other_init_takes_each_order() {
    for init in OTHER_INITS {
        OPTIONS.into_iter().for_each(|(option, action)| ask(init, option, action));
    }
}

#[test]
fn finit_takes_each_order() {
    OPTIONS.into_iter().for_each(|(option, action)| ask(Init::Finit, option, action));
}

#[test]
fn each_other_init_takes_each_order_through_the_engine() {
    for init in OTHER_INITS {
        for (option, action) in OPTIONS {
            let ending =
                init.start_with_engine().shut_down(&format!("pivotdown shutdown {option} now"));
            assert_engine_ran(init, ending.assert_action(action));
        }
    }
}

#[test]
fn under_openrc_the_engine_has_nothing_of_ours_to_wait_for() {
    let ending = Init::Openrc.start_with_engine().shut_down("pivotdown shutdown -r now");
    assert_engine_ran(
        Init::Openrc,
        ending.assert_action(Action::Reboot).assert_shows("all killed"),
    );
}

#[test]
fn systemd_takes_each_order() {
    for (option, action) in OPTIONS.into_iter().chain([("-c", Action::Reboot)]) {
        let mut guest = Guest::full(System::Debian13, Root::Stack).start();
        guest.run("pivotdown install --shutdown-command=bsd");
        if option == "-c" {
            // With this loaded, systemctl's own reboot is a kexec.
            guest.run("kexec --load /boot/vmlinuz-* --append console=ttyS0");
        }
        let ending = guest.shut_down(&format!("/sbin/shutdown {option} now"));
        ending.assert_action(action).assert_shows(RELEASED).assert_stack_released();
    }
}

#[test]
fn only_root_or_its_owner_cancels_and_no_user_holds_root_up() {
    let mut guest = Init::Busybox.start();
    let library = r#"
        chmod 1777 /tmp
        as() { user=$1; shift; setpriv --reuid $user --regid $user --clear-groups pivotdown shutdown "$@"; }
        start() { as "$@" >/dev/null 2>&1 & await pivotdown shutdown --show >/dev/null 2>&1; }
    "#;
    let mut expect = |script: &str, status: i32, text: &str| {
        let output = guest.try_run(&format!("{library}{script}"));
        assert!(output.status == status && output.text.contains(text), "{script}: {output:?}");
    };
    expect("as 1000 -r now", 1, "busybox did not accept the reboot: cannot send SIGTERM to PID 1");
    expect("start 0 +3; as 1000 --cancel", 1, "only root or its owner");
    expect("test -e /run/nologin; as 1000 +9", 1, "asked for by root");
    expect("as 0 --cancel; start 1000 +9; as 1001 --show", 0, "asked for by user 1000");
    expect("as 1001 -c", 1, "only root or its owner");
    expect("as 1000 -c; start 1000 +9; as 0 -c", 0, "cancelled the poweroff");
    expect("as 0 --show", 1, "no shutdown is pending");
    guest.shut_down(&format!("{library} start 1000 +9; as 0 -r now")).assert_action(Action::Reboot);
}

#[test]
fn an_absolute_time_follows_the_clock_and_a_relative_one_does_not() {
    let mut guest = Init::Busybox.start();
    let start = |arguments: &str| {
        format!("pivotdown shutdown {arguments} >/dev/null 2>&1 & await pivotdown shutdown --show")
    };
    guest.run(&format!("date -s 2040-01-01T08:00; {}", start("-h +60")));
    let shown =
        guest.run("date -s 2040-01-01T10:00 >/dev/null; sleep 2; pivotdown shutdown --show");
    assert!(shown.starts_with("halt at Sun 2040-01-01 10:5"), "{shown}");
    guest.run(&format!("pivotdown shutdown -c; {}", start("-r 23:00")));
    guest.shut_down("date -s 2040-01-01T23:05").assert_action(Action::Reboot);
}

fn log_in(guest: &mut Guest, user: &str) {
    guest.run(&format!(
        "systemctl stop serial-getty@ttyS0; sed -i 's/^root:[^:]*:/root::/' /etc/passwd
         systemd-run -p TTYPath=/dev/ttyS0 -p StandardInput=tty-force -p StandardOutput=tty login {user}"
    ));
}

/// The clock is moved on, where `+1` would cost a minute.
#[test]
fn systemd_warns_refuses_logins_cancels_and_reboots_through_the_pivot() {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.run("pivotdown install --shutdown-command=bsd");
    guest.run("echo ann::1000:100::/:/bin/bash >>/etc/passwd");
    guest.set_timeout(Duration::from_secs(200));
    log_in(&mut guest, "root");
    guest.expect("root@guest:~# ");
    guest.type_line("shutdown -r +4 new disks &");
    guest.expect("The system will reboot in 4 minutes");
    guest.expect("new disks");
    // All that logind does to a session that it is told to clear.
    guest.run("systemctl stop 'session-*.scope'; shutdown --show");
    log_in(&mut guest, "ann");
    guest.expect("No one may log in");

    guest.run("shutdown -c");
    log_in(&mut guest, "ann");
    guest.expect("ann@guest:/$ ");
    guest.type_line("/sbin/shutdown --no-wall -r now </dev/null; echo status=$?");
    guest.expect("systemd did not accept the reboot");
    guest.expect("status=1");

    guest.run("date -s 2040-01-01T08:00");
    guest.begin_shut_down("shutdown -r 09:00 some text & await shutdown --show");
    guest.expect("some text");
    guest.begin_shut_down("date -s 08:59:57");
    guest.end().assert_action(Action::Reboot).assert_shows(RELEASED).assert_stack_released();
}

#[test]
fn systemd_reboots_in_a_minute() {
    let mut guest = Guest::full(System::Debian12, Root::Stack).start();
    guest.run("pivotdown install --shutdown-command=bsd");
    log_in(&mut guest, "root");
    guest.expect("root@guest:~# ");
    let ending = guest.shut_down("shutdown -r +1 text");
    ending.assert_order(&[
        "reboot in 1 minute",
        "text",
        "in 45 seconds",
        "in 15 seconds",
        RELEASED,
    ]);
    ending.assert_action(Action::Reboot).assert_stack_released();
    assert!(ending.time_of("reboot: ") - ending.time_of("guest: shutdown requested") > 60.0);
}
