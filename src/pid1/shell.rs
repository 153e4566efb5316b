//! The debug shell, with job control, on the console.

use super::channel::Channel;
use super::terminal;
use crate::budget::Deadline;
use crate::fs::sysfs::try_set;
use crate::hooks;
use crate::options::Options;
use crate::sys::process;
use crate::text::show;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

/// Stops at the break point `name`. Returns whether a shell was open.
pub fn break_at(name: &str, options: &Options, channel: &Channel) -> bool {
    if channel.is_second_try {
        return false;
    }
    if !options.wants_shell() {
        log::warn!("rd.shell=0 forbids the shell of rd.break={name}");
        options.emergency.into_iter().for_each(|action| channel.change_action(action));
        return false;
    }
    if Deadline::current().is_some() {
        log::warn!("the deadline leaves no time for the shell of rd.break={name}");
        return false;
    }
    hooks::before_shell(options, &|| channel.heartbeat());
    log::info!("break at {name}; the shutdown goes on when this shell exits");
    open(name, options, &|| channel.heartbeat());
    true
}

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
