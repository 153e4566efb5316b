//! Gives a process the console as its controlling terminal.

use crate::fs::sysfs::text_attribute;
use crate::options::Options;
use crate::sys::ioctl;
use crate::tolerate::Tolerate;
use nix::fcntl::{FcntlArg, OFlag, fcntl, open};
use nix::sys::stat::Mode;
use nix::sys::termios::{self, InputFlags, LocalFlags, OutputFlags, SetArg};
use nix::unistd;
use std::path::{Path, PathBuf};

/// `/dev/console` and `/dev/tty0` stand for other terminals, and give no job control themselves.
pub fn choose(options: &Options) -> PathBuf {
    let mut name = options.ctty.clone().unwrap_or_else(|| "console".into());
    for alias in ["console", "tty0"] {
        let is_alias = Path::new(&name).ends_with(alias);
        let active = is_alias.then(|| text_attribute(format!("/sys/class/tty/{alias}/active")));
        let active = active.flatten().unwrap_or_default();
        if let Some(last) = active.split_ascii_whitespace().last() {
            name = last.into();
        }
    }
    Path::new("/dev").join(name)
}

/// Starts a session on `path`, with it as standard input, output and error.
pub fn take(path: &Path) -> nix::Result<()> {
    // Without O_NONBLOCK, opening a serial line can wait for a carrier.
    let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    let terminal = open(path, flags, Mode::empty())?;
    fcntl(&terminal, FcntlArg::F_SETFL(OFlag::empty()))?;
    unistd::setsid().tolerate("start a session");
    ioctl::tiocsctty(&terminal).tolerate("set the controlling terminal");
    // A getty or a splash screen may have left it raw, or in graphics mode.
    ioctl::kdsetmode_text(&terminal).tolerate("set text mode");
    if let Ok(mut modes) = termios::tcgetattr(&terminal) {
        modes.input_flags |= InputFlags::ICRNL;
        modes.output_flags |= OutputFlags::OPOST | OutputFlags::ONLCR;
        modes.local_flags |=
            LocalFlags::ICANON | LocalFlags::ISIG | LocalFlags::ECHO | LocalFlags::ECHOE;
        termios::tcsetattr(&terminal, SetArg::TCSANOW, &modes).tolerate("set the terminal modes");
    }
    unistd::dup2_stdin(&terminal)?;
    unistd::dup2_stdout(&terminal)?;
    unistd::dup2_stderr(&terminal)
}
