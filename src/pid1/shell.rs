//! The debug shell, with job control, on the console.

use super::terminal;
use crate::fs::sysfs::try_set;
use crate::options::Options;
use crate::sys::process;
use crate::text::show;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

pub fn open(name: &str, options: &Options, heartbeat: &dyn Fn()) {
    let shell = process::fork(|| {
        let terminal = terminal::choose(options);
        if let Err(error) =
            terminal::take(&terminal).or_else(|_| terminal::take(Path::new("/dev/console")))
        {
            return log::error!("no shell: cannot open {}: {}", show(terminal), error.desc());
        }
        process::reset_signals();
        try_set("/proc/self/oom_score_adj", "0");
        let mut shell = Command::new("/bin/sh");
        shell.arg("-i").env("PS1", format!("{name}:${{PWD}}# ")).env("HOME", "/");
        let error = shell.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env_remove("ENV").exec();
        log::error!("no shell: cannot run /bin/sh: {error}");
    });
    let is_open = |shell| waitpid(shell, Some(WaitPidFlag::WNOHANG)) == Ok(WaitStatus::StillAlive);
    while shell.is_ok_and(is_open) {
        heartbeat();
        std::thread::sleep(Duration::from_millis(100));
    }
}
