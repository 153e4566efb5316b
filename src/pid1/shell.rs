//! The debug shell, with job control, on the console.

use super::keeper::Link;
use crate::hooks;
use crate::options::Options;
use crate::storage::probe::text_attribute;
use crate::sys::control::{Command as Control, send};
use crate::sys::process;
use crate::text::show;
use nix::fcntl::{FcntlArg, OFlag, fcntl, open as open_file};
use nix::sys::stat::Mode;
use nix::sys::termios::{self, InputFlags, LocalFlags, OutputFlags, SetArg};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

/// Stops at the break point `name`. Returns whether a shell was open.
pub fn break_at(name: &str, options: &Options, link: &Link) -> bool {
    if link.is_second_try {
        return false;
    }
    if !options.wants_shell() {
        log::warn!("rd.shell=0 forbids the shell of rd.break={name}");
        options.emergency.into_iter().for_each(|action| link.change_action(action));
        return false;
    }
    hooks::before_shell(options, &|| link.pulse());
    log::info!("break at {name}; the shutdown goes on when this shell exits");
    open(name, options, &|| link.pulse());
    true
}

pub fn open(name: &str, options: &Options, pulse: &dyn Fn()) {
    let shell = process::fork(|| {
        let terminal = terminal(options);
        if let Err(error) =
            take_terminal(&terminal).or_else(|_| take_terminal(Path::new("/dev/console")))
        {
            return log::error!("no shell: cannot open {}: {}", show(terminal), error.desc());
        }
        process::reset_signals();
        let _ = std::fs::write("/proc/self/oom_score_adj", "0");
        let mut shell = Command::new("/bin/sh");
        shell.arg("-i").env("PS1", format!("{name}:${{PWD}}# ")).env("HOME", "/");
        let error = shell.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env_remove("ENV").exec();
        log::error!("no shell: cannot run /bin/sh: {error}");
    });
    let is_open = |shell| waitpid(shell, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive);
    while shell.is_ok_and(is_open) {
        pulse();
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// `/dev/console` and `/dev/tty0` stand for other terminals, and give no job control themselves.
fn terminal(options: &Options) -> PathBuf {
    let mut name = options.ctty.clone().unwrap_or_else(|| "console".into());
    for alias in ["console", "tty0"] {
        if Path::new(&name).ends_with(alias)
            && let Some(active) = text_attribute(format!("/sys/class/tty/{alias}/active"))
            && let Some(last) = active.split_ascii_whitespace().last()
        {
            name = last.into();
        }
    }
    Path::new("/dev").join(name)
}

/// Starts a session on `path`, with it as standard input, output and error.
pub fn take_terminal(path: &Path) -> nix::Result<()> {
    // Opening a serial line can wait for a carrier.
    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let terminal = open_file(path, flags, Mode::empty())?;
    fcntl(&terminal, FcntlArg::F_SETFL(OFlag::empty()))?;
    let _ = unistd::setsid();
    let _ = send(&terminal, Control::TakeTerminal);
    // A getty or a splash screen may have left it raw, or in graphics mode.
    let _ = send(&terminal, Control::ShowText);
    if let Ok(mut modes) = termios::tcgetattr(&terminal) {
        modes.input_flags |= InputFlags::ICRNL;
        modes.output_flags |= OutputFlags::OPOST | OutputFlags::ONLCR;
        modes.local_flags |=
            LocalFlags::ICANON | LocalFlags::ISIG | LocalFlags::ECHO | LocalFlags::ECHOE;
        let _ = termios::tcsetattr(&terminal, SetArg::TCSANOW, &modes);
    }
    unistd::dup2_stdin(&terminal)?;
    unistd::dup2_stdout(&terminal)?;
    unistd::dup2_stderr(&terminal)
}
