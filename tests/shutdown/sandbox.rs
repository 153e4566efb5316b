//! A place from which `shutdown` can reach no real init and no real terminal.
//!
//! A test runs itself again as PID 1 of new user, PID and mount namespaces. There /run, /etc, /sys
//! and /tmp are empty, and the command's PATH holds only stand-ins.

use nix::mount::{MsFlags, mount};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::{self, Child, Command, Output, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

const INSIDE: &str = "PIVOTDOWN_TEST_SANDBOX";
const BIN: &str = "/run/bin";
const NEW_PID_NAMESPACE: [&str; 4] = ["--pid", "--fork", "--kill-child", "--mount-proc"];

/// Proof of being inside.
pub struct Sandbox(());

/// Runs `test` in a sandbox that looks as if systemd were running.
pub fn sandboxed(test: impl FnOnce(&Sandbox)) {
    if env::var_os(INSIDE).is_some() && process::id() == 1 {
        return test(&Sandbox::furnish());
    }
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(["--user", "--map-root-user"]).args(NEW_PID_NAMESPACE);
        command
    };
    if !unshare().arg("true").output().is_ok_and(|probe| probe.status.success()) {
        return crate::skip::report("unshare and user namespaces");
    }
    let mut again = unshare();
    again.arg(env::current_exe().unwrap()).args(["--exact", thread::current().name().unwrap()]);
    let output = again.env(INSIDE, "1").output().expect("unshare");
    let said = text(&output.stdout) + &text(&output.stderr);
    assert!(said.contains("ok. 1 passed"), "in the sandbox:\n{said}");
}

impl Sandbox {
    fn furnish() -> Self {
        let empty = |directory| {
            mount(Some("none"), directory, Some("tmpfs"), MsFlags::empty(), None::<&str>).unwrap();
        };
        let executable = fs::read(env!("CARGO_BIN_EXE_pivotdown")).unwrap();
        ["/run", "/etc", "/sys", "/tmp"].into_iter().for_each(empty);
        for directory in [BIN, "/run/systemd/system"] {
            fs::create_dir_all(directory).unwrap();
        }
        write_program("pivotdown", &executable);
        symlink("pivotdown", format!("{BIN}/shutdown")).unwrap();
        let sandbox = Self(());
        sandbox.stand_in("wall", "echo \"wall $*: $(/bin/cat)\" >>/run/log");
        sandbox.stand_in("systemctl", "echo \"systemctl $*\" >>/run/log");
        sandbox
    }

    pub fn stand_in(&self, name: &str, script: &str) {
        write_program(name, format!("#!/bin/sh\n{script}\n").as_bytes());
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(format!("{BIN}/{name}")).unwrap();
    }

    /// `line` is split at blanks.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(format!("{BIN}/{}", words.next().unwrap()));
        command.args(words).env_clear().env("PATH", BIN).env("TZ", "UTC0").current_dir("/");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    pub fn run(&self, line: &str) -> Outcome {
        self.command(line).output().unwrap().into()
    }

    /// Runs `line` under a PID 1 that is a shell with this name.
    pub fn run_under(&self, init: &str, line: &str) -> Outcome {
        let _ = fs::remove_dir("/run/systemd/system");
        write_program(init, &fs::read("/bin/sh").unwrap());
        // The `exit` keeps the shell from making our executable PID 1.
        let script = format!("export PATH={BIN}; {line}; exit $?");
        let mut command = Command::new("unshare");
        command.args(NEW_PID_NAMESPACE).args([&format!("{BIN}/{init}"), "-c", &script]);
        command.output().unwrap().into()
    }

    /// Starts `line`, and returns once its first warning is out.
    pub fn start(&self, line: &str) -> Child {
        let before = self.log().len();
        let child = self.command(line).spawn().unwrap();
        eventually(|| self.log().len() > before);
        child
    }

    /// What the stand-ins have been asked.
    pub fn log(&self) -> String {
        fs::read_to_string("/run/log").unwrap_or_default()
    }

    pub fn take_log(&self) -> String {
        let log = self.log();
        let _ = fs::remove_file("/run/log");
        log
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        eventually(|| self.log().contains(text));
    }
}

#[derive(Debug)]
pub struct Outcome {
    status: Option<i32>,
    /// Standard output, then standard error.
    pub text: String,
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Self {
        Self { status: output.status.code(), text: text(&output.stdout) + &text(&output.stderr) }
    }
}

impl Outcome {
    pub fn of(child: Child) -> Self {
        child.wait_with_output().unwrap().into()
    }

    #[track_caller]
    pub fn is(&self, status: i32, text: &str) -> &Self {
        assert!(self.status == Some(status) && self.text.contains(text), "{self:?}");
        self
    }
}

pub fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

#[track_caller]
pub fn eventually(mut is_true: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_true() {
        assert!(started.elapsed() < Duration::from_secs(60), "it never came true");
        thread::sleep(Duration::from_millis(10));
    }
}

fn write_program(name: &str, content: &[u8]) {
    let path = format!("{BIN}/{name}");
    let _ = fs::remove_file(&path);
    fs::write(&path, content).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
