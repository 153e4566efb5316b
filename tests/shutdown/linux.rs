//! The linux dialect: where it is chosen, and its wait in the background.

use crate::logins_are_refused;
use crate::sandbox::{Outcome, Sandbox, eventually, sandboxed};
use nix::sys::stat::Mode;
use std::fs;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

const DROP_IN: &str = "/etc/pivotdown.conf.d/dialect.conf";

fn choose(dialect: &str) {
    fs::create_dir_all("/etc/pivotdown.conf.d").unwrap();
    fs::write(DROP_IN, format!("rd.shutdown.dialect={dialect}\n")).unwrap();
}

/// The directory in /proc of the process that `--show` names.
fn waiting_process(here: &Sandbox) -> String {
    let shown = here.run("shutdown --show").text;
    format!("/proc/{}", shown.split_once("(process ").unwrap().1.split_once(')').unwrap().0)
}

/// Asks for a reboot at the next full minute, in a time zone where that is a few seconds away.
fn reboot_soon(here: &Sandbox) -> Outcome {
    let due = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 5;
    let local = jiff::Timestamp::from_second((due / 60 * 60) as i64).unwrap();
    let mut command = here.command(&format!("shutdown -r {}", local.strftime("%R")));
    command.env("TZ", format!("ODD0:00:{:02}", due % 60)).output().unwrap().into()
}

#[test]
fn the_options_choose_the_dialect_and_the_flag_outranks_them() {
    sandboxed(|here| {
        here.run("shutdown --dry-run -h now").is(0, "halt at");
        here.run("shutdown --dry-run -h now --dialect=linux").is(0, "poweroff at");
        choose("linux");
        here.run("shutdown --dry-run -h now").is(0, "poweroff at");
        here.run("pivotdown shutdown --dry-run").is(0, "(in 1 minute)");
        here.run("shutdown --dialect bsd --dry-run -h now").is(0, "halt at");
        here.run("shutdown --dialect=sysv now").is(2, "bsd, linux");

        nix::unistd::mkfifo("/etc/pivotdown.conf", Mode::S_IRWXU).unwrap();
        here.run("shutdown --dry-run -h now").is(0, "poweroff at").is(0, "not a regular file");
        choose("linus");
        here.run("shutdown --dry-run -h now").is(0, "halt at").is(0, "linus");
        assert_eq!(here.log(), "");
    });
}

#[test]
fn it_returns_at_once_and_holds_nothing_of_its_caller() {
    sandboxed(|here| {
        choose("linux");
        // This returns only when nothing has the pipes open any more, descriptor 7 included.
        let mut caller = Command::new("/bin/sh");
        caller.args(["-c", "shutdown -r +5 new kernel 7>&1"]).env("PATH", "/run/bin");
        let outcome = Outcome::from(caller.current_dir("/tmp").output().unwrap());
        outcome.is(0, "reboot at ").is(0, "cancel with `pivotdown shutdown --cancel`");
        assert!(logins_are_refused());
        here.await_log("new kernel");

        let process = waiting_process(here);
        assert_eq!(fs::read_link(format!("{process}/cwd")).unwrap().to_str(), Some("/"));
        let status = fs::read_to_string(format!("{process}/stat")).unwrap();
        let fields: Vec<_> = status.split(' ').collect();
        assert_eq!(fields[5], fields[0], "it leads no session of its own");

        here.run("shutdown -c false alarm").is(0, "cancelled the reboot");
        here.await_log("is cancelled.\nfalse alarm\n");
        assert!(!logins_are_refused() && !here.log().contains("systemctl"));
    });
}

#[test]
fn the_background_process_asks_the_init_and_announces_a_refusal() {
    sandboxed(|here| {
        choose("linux");
        reboot_soon(here).is(0, "cancel with");
        here.await_log("systemctl reboot\n");
        eventually(|| !logins_are_refused());

        here.stand_in("systemctl", "echo 'Access denied' >&2; exit 4");
        reboot_soon(here).is(0, "cancel with");
        here.await_log("is cancelled.\nsystemd did not accept the reboot");
        here.await_log("Access denied");
    });
}

#[test]
fn what_fails_before_the_wait_reaches_the_caller() {
    sandboxed(|here| {
        choose("linux");
        here.stand_in("systemctl", "echo 'Access denied' >&2; exit 4");
        here.run("shutdown -h now").is(1, "did not accept the poweroff");
        here.remove("systemctl");
        here.run("shutdown +5").is(1, "no systemctl on PATH");
        here.run("shutdown --show").is(1, "no shutdown is pending");
    });
}

#[test]
fn a_second_shutdown_replaces_the_first() {
    sandboxed(|here| {
        choose("linux");
        here.run("shutdown -r +3").is(0, "");
        assert!(logins_are_refused());
        here.run("shutdown -h +60").is(0, "replaces the reboot at ");
        assert!(!logins_are_refused());
        assert!(!here.run("shutdown --show").is(0, "poweroff at").text.contains("reboot"));

        // This one sends no warning for a day, so those who were warned must be told.
        here.run("shutdown -r 2880").is(0, "replaces the poweroff at ");
        here.await_log("wall : The poweroff at ");
        here.run("shutdown -c").is(0, "cancelled the reboot");
        here.run("shutdown --show").is(1, "no shutdown is pending");
    });
}

#[test]
fn an_ignored_flag_that_would_have_mattered_is_pointed_out() {
    sandboxed(|here| {
        choose("linux");
        assert_eq!(here.run("shutdown --no-wall -t1 -a -r now").is(0, "").text, "");
        fs::write("/etc/shutdown.allow", "ann\n").unwrap();
        here.run("shutdown --no-wall -t1 -a -r now").is(0, "warning: -a is ignored");
        here.run("shutdown --no-wall -rF now").is(0, "warning: -F is ignored: no flag file");
        assert_eq!(here.log(), "systemctl --no-wall reboot\n".repeat(3));
    });
}
