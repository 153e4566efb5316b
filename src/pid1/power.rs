//! The final action.

use super::invocation::Invocation;
use super::keeper::Keeper;
use super::{notify, shell};
use crate::action::Action;
use crate::options::Options;
use crate::storage::probe::attribute;
use crate::sys::process;
use nix::sys::reboot::{RebootMode, reboot};
use nix::time::{ClockId, clock_gettime};
use std::ffi::CString;
use std::path::Path;
use std::process::ExitCode;
use std::thread::sleep;
use std::time::Duration;
use std::{env, fs};

/// How long the drivers may take to shut their devices down.
const LONGEST_FAREWELL: Duration = Duration::from_secs(90);

/// For a crash, where kexec is not worth the risk.
pub fn mode(action: Action) -> RebootMode {
    match action {
        Action::Halt => RebootMode::RB_HALT_SYSTEM,
        Action::Poweroff => RebootMode::RB_POWER_OFF,
        Action::Reboot | Action::Kexec => RebootMode::RB_AUTOBOOT,
    }
}

pub fn finish(keeper: &mut Keeper, invocation: &Invocation) -> ! {
    let action = keeper.action;
    let parameter = reboot_parameter().filter(|_| mode(action) == RebootMode::RB_AUTOBOOT);
    let verb = if invocation.is_exit { "exit" } else { action.verb() };
    notify::send(verb, invocation.exit_code, parameter.as_deref());
    while is_too_early() {
        keeper.watchdog.feed();
        sleep(Duration::from_millis(100));
    }
    keeper.watchdog.feed();
    force_if_stuck(action);
    if action == Action::Kexec {
        let Err(error) = reboot(RebootMode::RB_KEXEC);
        log::warn!("cannot kexec ({}): is a kernel loaded? Rebooting instead", error.desc());
    }
    if let Some(parameter) = parameter {
        log::warn!("cannot pass the reboot parameter: {}", process::reboot_with(&parameter).desc());
    }
    loop {
        let Err(error) = reboot(mode(action));
        log::error!("cannot {action}: {}", error.desc());
        let options = Options::load(Path::new("/"));
        if options.shell == Some(true) {
            shell::open("shutdown", &options, &|| {});
        }
        sleep(Duration::from_secs(10));
    }
}

pub fn finish_container(invocation: &Invocation) -> ExitCode {
    notify::send(invocation.verb(), invocation.exit_code, None);
    if invocation.is_exit {
        return invocation.exit_code.into();
    }
    // This ends the namespace, and tells its manager why. Without the right to, we just leave.
    let _ = reboot(mode(invocation.action()));
    ExitCode::SUCCESS
}

fn reboot_parameter() -> Option<CString> {
    let text = attribute("/run/systemd/reboot-param")?;
    let line = text.split(|&byte| byte == b'\n').next()?;
    CString::new(line).ok().filter(|_| (1..=255).contains(&line.len()))
}

/// systemd can ask for a least uptime, so that a machine that fails at boot does not spin.
fn is_too_early() -> bool {
    let least = env::var("MINIMUM_UPTIME_USEC").ok().and_then(|text| text.parse().ok());
    let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).map(Duration::from);
    let least = least.filter(|&least| least < u64::MAX).map(Duration::from_micros);
    least.zip(uptime.ok()).is_some_and(|(least, uptime)| uptime < least)
}

/// reboot(2) can hang in the driver of a dead device. SysRq does not wait for it.
fn force_if_stuck(action: Action) {
    let key = match action {
        Action::Halt => return,
        Action::Poweroff => "o",
        Action::Reboot | Action::Kexec => "b",
    };
    let _ = process::fork(|| {
        sleep(LONGEST_FAREWELL);
        log::error!("the kernel is stuck in a driver; forcing the {action}");
        let _ = fs::write("/proc/sysrq-trigger", key);
    });
}
