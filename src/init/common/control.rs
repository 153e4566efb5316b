//! The channels on which inits take requests: signals, FIFOs and control commands.

use crate::sys::clock::let_signals_reach;
use crate::text::{escape, show};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{self, Signal};
use nix::unistd::Pid;
use std::fs::OpenOptions;
use std::io::Write;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// An init closes its FIFO between requests, and open(2) says ENXIO while it has no reader.
const REOPEN_TIMEOUT: Duration = Duration::from_secs(3);

pub fn signal_pid_1(signal: Signal) -> Result<()> {
    signal::kill(Pid::from_raw(1), signal).with_context(|| format!("cannot send {signal} to PID 1"))
}

pub fn first_present(paths: [&str; 2]) -> &str {
    paths.into_iter().find(|path| Path::new(path).exists()).unwrap_or(paths[0])
}

pub fn write_fifo(path: &str, request: &[u8]) -> Result<()> {
    let started = Instant::now();
    let mut fifo = loop {
        match OpenOptions::new().write(true).custom_flags(libc::O_NONBLOCK).open(path) {
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {
                ensure!(started.elapsed() < REOPEN_TIMEOUT, "the init is not reading {path}");
                sleep(Duration::from_millis(20));
            }
            fifo => break fifo.with_context(|| format!("cannot open {path}"))?,
        }
    };
    ensure!(fifo.metadata()?.file_type().is_fifo(), "{path} is no FIFO");
    fifo.write_all(request).with_context(|| format!("cannot write to {path}"))
}

/// Runs an init's control command. It keeps our standard input, on which polkit may ask for a
/// password. Its output goes to pipes, since the terminal may have closed during the countdown.
pub fn run(command: &mut Command) -> Result<()> {
    let program = show(command.get_program());
    let output = let_signals_reach(command).stdin(Stdio::inherit()).output();
    let output = output.with_context(|| format!("cannot run {program}"))?;
    let said = [output.stderr, output.stdout].concat();
    let lines = said.split(|&byte| byte == b'\n').filter(|line| !line.is_empty());
    let said: String = lines.map(|line| format!(" {}", escape(line))).collect();
    let colon = if said.is_empty() { "" } else { ":" };
    ensure!(output.status.success(), "{program} failed ({}){colon}{said}", output.status);
    Ok(())
}

/// Runs one of the system's tools for `install` or `check`, and returns its output.
pub fn run_tool(program: &str, arguments: &[&str]) -> Result<String> {
    let line = format!("{program} {}", arguments.join(" "));
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run `{line}`"))?;
    ensure!(output.status.success(), "`{line}` failed: {}", escape(output.stderr.trim_ascii()));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
