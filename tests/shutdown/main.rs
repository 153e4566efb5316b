//! `shutdown` as its users run it, against stand-ins for the init and for `wall`.

#[macro_use]
#[path = "../common/skip.rs"]
mod skip;

mod linux;
mod sandbox;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;
use sandbox::{Outcome, eventually, sandboxed, signal};
use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

const NOLOGIN: &str = "/run/nologin";

fn logins_are_refused() -> bool {
    Path::new(NOLOGIN).exists()
}

#[test]
fn each_action_is_announced_and_asked_for() {
    sandboxed(|here| {
        let cases = [
            ("shutdown now", "power off", "poweroff"),
            ("shutdown -h now", "halt", "halt"),
            ("pivotdown shutdown -r -g 0", "reboot", "reboot"),
            ("shutdown -c +0", "power-cycle", "reboot"),
        ];
        for (line, words, verb) in cases {
            assert_eq!(here.run(line).is(0, "").text, "");
            here.await_log(&format!("wall : The system will {words} now.\n"));
            assert!(here.take_log().contains(&format!("systemctl {verb}\n")), "{line}");
            assert!(!logins_are_refused());
        }
        here.run("shutdown -v --no-wall -r now").is(0, "asking systemd to reboot");
        assert_eq!(here.take_log(), "systemctl --no-wall reboot\n");
    });
}

#[test]
fn a_powercycle_rules_out_kexec_and_a_refused_one_leaves_no_trace() {
    sandboxed(|here| {
        let mode = "/sys/kernel/reboot/mode";
        fs::create_dir_all("/sys/kernel/reboot").unwrap();
        fs::write(mode, "warm").unwrap();
        fs::write("/sys/kernel/kexec_loaded", "1\n").unwrap();
        here.stand_in("kexec", "echo \"kexec $*\" >>/run/log");
        here.stand_in("systemctl", "exit 1");
        here.run("shutdown --no-wall -c now").is(1, "did not accept the powercycle");
        assert_eq!((fs::read_to_string(mode).unwrap(), here.log()), ("warm".into(), "".into()));

        here.stand_in("systemctl", "echo \"skip=$SYSTEMCTL_SKIP_AUTO_KEXEC\" >>/run/log");
        here.run("shutdown --no-wall -c now").is(0, "");
        assert_eq!(here.log(), "skip=1\nkexec --unload\n");
        assert_eq!(fs::read_to_string(mode).unwrap(), "cold");
    });
}

#[test]
fn wrong_usage_and_a_dry_run_do_nothing() {
    sandboxed(|here| {
        here.run("shutdown").is(2, "say when");
        here.run("shutdown -r 12345").is(2, "is no time");
        here.run("shutdown -y now").is(2, "-y is not supported");
        here.run("shutdown 200001010000").is(2, "is past");
        for line in ["shutdown --x\x1b[2J now", "pivotdown shutdown --x\x1b[2J now"] {
            assert!(!here.run(line).is(2, "unexpected argument").text.contains('\x1b'));
        }
        here.run("shutdown --help").is(0, "--grace-period");
        here.run("pivotdown --help").is(0, "\n  shutdown ");

        let plan = here.run("shutdown --dry-run -r 209901020300 new disks");
        plan.is(0, "reboot at Fri 2099-01-02 03:00:00 UTC (in ").is(0, "\nmessage: new disks\n");
        plan.is(0, "\nwarning at Thu 2099-01-01 03:00:00 UTC: in 24 hours\n");
        plan.is(0, "\nwarning at Fri 2099-01-02 02:59:45 UTC: in 15 seconds\n");
        assert_eq!(plan.text.matches("\nwarning at").count(), 22);
        assert_eq!(here.log(), "");
        assert!(!logins_are_refused() && !Path::new("/run/pivotdown").exists());
    });
}

#[test]
fn an_option_counts_after_the_time() {
    sandboxed(|here| {
        for name in ["shutdown", "pivotdown shutdown"] {
            here.run(&format!("{name} now --help")).is(0, "--grace-period");
            here.run(&format!("{name} now --dry-run")).is(0, "poweroff at");
            here.run(&format!("{name} now --dryrun")).is(2, "'--dry-run'");
            assert_eq!(here.log(), "");
            here.run(&format!("{name} now --no-wall new kernel -r")).is(0, "");
            assert_eq!(here.take_log(), "systemctl --no-wall reboot\n");
        }
    });
}

#[test]
fn roots_earlier_shutdown_replaces_a_later_one() {
    sandboxed(|here| {
        let first = here.start("shutdown -r +600");
        let mut second = here.command("shutdown -r +4").spawn().unwrap();
        eventually(|| logins_are_refused() || second.try_wait().unwrap().is_some());
        here.run("shutdown --show").is(0, &format!("(process {})", second.id()));
        Outcome::of(first).is(1, "the reboot is cancelled");

        here.run("shutdown -h +0").is(0, "replaces the reboot at ");
        Outcome::of(second).is(1, "the reboot is cancelled");
        assert!(
            here.log().contains("systemctl halt\n") && !here.log().contains("systemctl reboot")
        );
    });
}

#[test]
fn it_waits_for_its_time_though_its_terminal_closes() {
    sandboxed(|here| {
        here.stand_in(
            "systemctl",
            "echo lost; echo lost >&2; /bin/date +%s >/run/asked; test -s /run/nologin",
        );
        // In this zone a minute begins in three seconds.
        let due = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() + 3;
        let local = jiff::Timestamp::from_second((due / 60 * 60) as i64).unwrap();
        let mut command = here.command(&format!("shutdown -v {}", local.strftime("%Y%m%d%H%M")));
        let mut waiting = command.env("TZ", format!("ODD0:00:{:02}", due % 60)).spawn().unwrap();
        drop((waiting.stdout.take(), waiting.stderr.take()));
        here.await_log("The system will power off");
        signal(&waiting, Signal::SIGHUP);
        assert!(waiting.wait().unwrap().success());
        assert!(fs::read_to_string("/run/asked").unwrap().trim().parse::<u64>().unwrap() >= due);
        here.await_log("power off now.");
    });
}

#[test]
fn the_message_reaches_wall_as_text() {
    sandboxed(|here| {
        let mut command = here.command("shutdown -k now");
        command.args(["--", "-n", "$(systemctl halt);", "\x1b[2J\n/etc/passwd"]);
        Outcome::from(command.output().unwrap()).is(0, "");
        here.await_log("passwd");
        let text =
            "wall : The system will power off now.\n-n $(systemctl halt); \\x1b[2J\n/etc/passwd\n";
        assert_eq!(here.log(), text);
    });
}

#[test]
fn a_wall_that_fails_blocks_or_is_missing_stops_nothing() {
    sandboxed(|here| {
        for script in [Some("exit 3"), Some("exec /bin/sleep 100000"), None] {
            match script {
                Some(script) => here.stand_in("wall", script),
                None => here.remove("wall"),
            }
            let outcome = here.run(&format!("shutdown now {}", "x".repeat(16_000)));
            outcome.is(0, if script.is_none() { "warning: cannot run wall" } else { "" });
            assert_eq!(here.take_log(), "systemctl poweroff\n");
        }
    });
}

#[test]
fn a_refusal_comes_back_and_calls_the_shutdown_off() {
    sandboxed(|here| {
        here.stand_in("systemctl", "echo 'Access denied' >&2; exit 4");
        here.run("shutdown -r now")
            .is(1, "systemd did not accept the reboot")
            .is(1, "Access denied");
        here.await_log("is cancelled");
        assert!(!logins_are_refused());
    });
}

#[test]
fn an_init_that_cannot_be_asked_is_an_error_before_the_wait() {
    sandboxed(|here| {
        here.remove("systemctl");
        here.run("shutdown +600").is(1, "no systemctl on PATH");
        symlink("pivotdown", "/run/bin/systemctl").unwrap();
        here.run("shutdown +600").is(1, "no systemctl on PATH");
        here.run_under("tini", "shutdown +600").is(1, "PID 1 is tini, which is no init");
        assert_eq!(here.log(), "");
    });
}

#[test]
fn a_pending_shutdown_is_shown_guarded_and_cancelled() {
    sandboxed(|here| {
        here.run("shutdown --show").is(1, "no shutdown is pending");
        here.run("shutdown -c").is(1, "no shutdown is pending");
        let first = here.start("shutdown -r +5 new kernel");
        here.await_log("The system will reboot in 5 minutes, at ");
        assert!(fs::read_to_string(NOLOGIN).unwrap().contains("new kernel"));
        let process = format!("by root (process {})", first.id());
        here.run("shutdown --show").is(0, "reboot at ").is(0, &process).is(0, "new kernel");
        here.run("shutdown -h +6").is(1, "a reboot at ").is(1, &process);

        here.run("shutdown -k now").is(0, "");
        here.await_log("power off now");
        let rehearsal = here.start("shutdown -k +1");
        signal(&rehearsal, Signal::SIGINT);
        Outcome::of(rehearsal).is(1, "cancelled");
        here.run("shutdown --show").is(0, &process);
        assert!(logins_are_refused() && !here.log().contains("cancelled"));

        signal(&first, Signal::SIGSTOP);
        here.run("shutdown --cancel false alarm").is(0, "cancelled the reboot at ");
        assert!(!logins_are_refused());
        Outcome::of(first).is(1, "the reboot is cancelled");
        here.await_log("is cancelled.\nfalse alarm\n");
        assert_eq!(here.log().matches("cancelled").count(), 1);
        assert!(!here.log().contains("systemctl"));
        here.run("shutdown --show").is(1, "no shutdown is pending");
    });
}

#[test]
fn of_many_at_once_only_one_waits() {
    sandboxed(|here| {
        let mut all: Vec<_> =
            (0..8).map(|_| here.command("shutdown 209901020300").spawn().unwrap()).collect();
        eventually(|| all.iter_mut().filter_map(|child| child.try_wait().unwrap()).count() == 7);
        assert!(!logins_are_refused());
        here.run("shutdown -c").is(0, "cancelled the poweroff");
        let refused =
            all.into_iter().map(Outcome::of).filter(|end| end.text.contains("is pending"));
        assert_eq!(refused.count(), 7);
    });
}

#[test]
fn our_nologin_never_outlives_its_shutdown() {
    sandboxed(|here| {
        for ending in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT] {
            let waiting = here.start("shutdown +4");
            assert!(logins_are_refused());
            signal(&waiting, ending);
            Outcome::of(waiting).is(1, "the poweroff is cancelled");
            here.await_log("is cancelled");
            assert!(!logins_are_refused() && !here.take_log().contains("systemctl"));
        }
        let kill_one = || {
            let mut waiting = here.start("shutdown +4");
            waiting.kill().and_then(|()| waiting.wait()).unwrap();
            assert!(logins_are_refused());
            here.run("shutdown --show").is(1, "no shutdown is pending");
        };
        kill_one();
        here.run("shutdown --cancel").is(0, "logins are allowed again");
        assert!(!logins_are_refused());
        here.await_log("is cancelled");
        kill_one();
        let mut next = here.start("shutdown +60");
        assert!(!logins_are_refused() && next.try_wait().unwrap().is_none());
    });
}

#[test]
fn the_nologin_of_someone_else_is_left_alone() {
    sandboxed(|here| {
        for is_written_first in [true, false] {
            let write = || fs::write(NOLOGIN, "Maintenance.\n").unwrap();
            is_written_first.then(write);
            let waiting = here.start("shutdown +4");
            (!is_written_first).then(write);
            here.run("shutdown --no-wall -c").is(0, "cancelled");
            Outcome::of(waiting).is(1, "cancelled");
            assert_eq!(fs::read_to_string(NOLOGIN).unwrap(), "Maintenance.\n");
            fs::remove_file(NOLOGIN).unwrap();
        }
    });
}

#[test]
fn a_record_that_is_broken_or_cannot_be_written_stops_nothing() {
    sandboxed(|here| {
        fs::write("/run/pivotdown", "in the way").unwrap();
        here.run("shutdown --no-wall now").is(0, "will not find this shutdown");
        fs::remove_file("/run/pivotdown").unwrap();
        fs::create_dir("/run/pivotdown").unwrap();
        fs::write("/run/pivotdown/shutdown.json", "{\"change\":").unwrap();
        here.run("shutdown --no-wall now").is(0, "");
        assert_eq!(here.log().matches("poweroff").count(), 2);
    });
}

#[test]
fn nosh_s6_and_dinit_are_asked_in_their_own_ways() {
    sandboxed(|here| {
        here.stand_in("system-control", "echo \"system-control $*\" >>/run/log");
        here.run_under("system-manager", "shutdown --no-wall -c now").is(0, "");
        assert_eq!(here.take_log(), "system-control powercycle\n");

        let path = "/run/service/s6-linux-init-shutdownd/fifo";
        fs::create_dir_all(Path::new(path).parent().unwrap()).unwrap();
        nix::unistd::mkfifo(path, Mode::S_IRWXU).unwrap();
        let mut fifo = fs::File::options().read(true).write(true).open(path).unwrap();
        here.run_under("s6-svscan", "shutdown --no-wall -p now").is(0, "");
        let mut order = [1; 64];
        let length = fifo.read(&mut order).unwrap();
        assert_eq!(order[..length], [&b"p"[..], &[0; 16]].concat());

        let dinit = UnixListener::bind("/run/dinitctl").unwrap();
        let orders = std::thread::spawn(move || {
            [50, 51].map(|answer| {
                let (mut client, mut order) = (dinit.accept().unwrap().0, [0; 2]);
                client.read_exact(&mut order).and_then(|()| client.write_all(&[answer])).unwrap();
                order
            })
        });
        here.run_under("dinit", "shutdown --no-wall -p now").is(0, "");
        here.run_under("dinit", "shutdown --no-wall -r now").is(1, "dinit did not accept");
        assert_eq!(orders.join().unwrap(), [[10, 3], [10, 4]]);
    });
}
