//! The channels on which inits take orders: signals, FIFOs and sockets.

use super::identify::SYSVINIT_FIFOS;
use crate::action::Action;
use anyhow::{Context, Result, ensure};
use nix::sys::signal::{self, Signal};
use nix::unistd::Pid;
use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

const OPENRC_FIFO: &str = "/run/openrc/init.ctl";
const S6_FIFO: &str = "/run/service/s6-linux-init-shutdownd/fifo";
const DINIT_SOCKETS: [&str; 2] = ["/run/dinitctl", "/dev/dinitctl"];

/// An init closes its FIFO between orders.
const TIME_TO_REOPEN: Duration = Duration::from_secs(3);
const TIME_TO_ANSWER: Duration = Duration::from_secs(20);

pub fn signal(signal: Signal) -> Result<()> {
    signal::kill(Pid::from_raw(1), signal).with_context(|| format!("cannot send {signal} to PID 1"))
}

pub fn tell_openrc(order: &str) -> Result<()> {
    write_fifo(OPENRC_FIFO, order.as_bytes())
}

pub fn tell_s6(action: Action) -> Result<()> {
    // No delay, and the configured grace.
    const TIMES: [u8; 16] = [0; 16];
    let letter = match action {
        Action::Halt => b'h',
        Action::Poweroff => b'p',
        Action::Reboot | Action::Kexec => b'r',
    };
    write_fifo(S6_FIFO, &[&[letter][..], &TIMES].concat())
}

pub fn tell_dinit(action: Action) -> Result<()> {
    const SHUT_DOWN: u8 = 10;
    const ACCEPTED: u8 = 50;
    let kind = match action {
        Action::Halt => 2,
        Action::Poweroff => 3,
        Action::Reboot => 4,
        Action::Kexec => 6,
    };
    let path = first_present(DINIT_SOCKETS);
    let mut socket =
        UnixStream::connect(path).with_context(|| format!("cannot connect to {path}"))?;
    let mut answer = [0];
    (socket.set_read_timeout(Some(TIME_TO_ANSWER)))
        .and_then(|()| socket.write_all(&[SHUT_DOWN, kind]))
        .and_then(|()| socket.read_exact(&mut answer))
        .with_context(|| format!("no answer on {path}"))?;
    ensure!(answer == [ACCEPTED], "it answered with code {}", answer[0]);
    Ok(())
}

/// `level` is a runlevel, or a letter that `telinit` takes.
pub fn tell_sysvinit(level: u8) -> Result<()> {
    const CHANGE_RUNLEVEL: i32 = 1;
    write_initctl(CHANGE_RUNLEVEL, level, b"")
}

/// `assignment` is `NAME=VALUE`, for all that sysvinit starts from now on.
pub fn set_in_sysvinit(assignment: &str) -> Result<()> {
    const SET_ENVIRONMENT: i32 = 6;
    write_initctl(SET_ENVIRONMENT, 0, assignment.as_bytes())
}

fn write_initctl(command: i32, level: u8, data: &[u8]) -> Result<()> {
    const MAGIC: i32 = 0x0309_1969;
    const GRACE_SECONDS: i32 = 3;
    const SIZE: usize = 384;
    let mut request = [MAGIC, command, level.into(), GRACE_SECONDS].map(i32::to_ne_bytes).concat();
    request.extend(data);
    request.resize(SIZE, 0);
    write_fifo(first_present(SYSVINIT_FIFOS), &request)
}

fn first_present(paths: [&str; 2]) -> &str {
    paths.into_iter().find(|path| Path::new(path).exists()).unwrap_or(paths[0])
}

fn write_fifo(path: &str, order: &[u8]) -> Result<()> {
    let started = Instant::now();
    let mut fifo = loop {
        match OpenOptions::new().write(true).custom_flags(libc::O_NONBLOCK).open(path) {
            Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {
                ensure!(started.elapsed() < TIME_TO_REOPEN, "the init is not reading {path}");
                sleep(Duration::from_millis(20));
            }
            fifo => break fifo.with_context(|| format!("cannot open {path}"))?,
        }
    };
    ensure!(fifo.metadata()?.file_type().is_fifo(), "{path} is no FIFO");
    fifo.write_all(order).with_context(|| format!("cannot write to {path}"))
}
