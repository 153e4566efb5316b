//! The final reboot(2), and what is done if that fails or hangs.

use super::invocation::Invocation;
use super::supervisor::{Message, Supervisor};
use super::{minimum_uptime, notify, shell};
use crate::action::Action;
use crate::budget::Budget;
use crate::fs::Tree;
use crate::fs::paths::SYSTEMD_REBOOT_PARAMETER;
use crate::fs::sysfs::{attribute, text_attribute, try_set};
use crate::options::Options;
use crate::programs::find_program;
use crate::report::STUCK_IN_A_DRIVER;
use crate::storage::probe::processes::kernel_stack;
use crate::sys::clock::since_boot;
use crate::sys::{isolate, process, xen};
use crate::tolerate::Tolerate;
use nix::sys::reboot::{RebootMode, reboot};
use nix::unistd::{Pid, getppid};
use std::ffi::CString;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::thread::sleep;
use std::time::{Duration, Instant};

/// A driver that polls for ever keeps waking PID 1, so all of them together get this many timeouts.
const MAX_DRIVER_TIMEOUTS: u32 = 6;
/// An operator resets a machine long before the drivers' timeout, so pstore gets a trace earlier.
const TRACE_AFTER: Duration = Duration::from_secs(10);
const KEXEC_TOOL_TIMEOUT: Duration = Duration::from_secs(30);

pub fn finish(
    supervisor: &Supervisor,
    invocation: &Invocation,
    minimum_uptime: Duration,
    budget: Budget,
) -> ! {
    supervisor.enable_ctrl_alt_del();
    let action = supervisor.action();
    let parameter = reboot_parameter().filter(|_| action.reboot_mode() == RebootMode::RB_AUTOBOOT);
    let verb = if invocation.is_exit { "exit" } else { action.verb() };
    notify::send(verb, invocation.exit_code, parameter.as_deref());
    let minimum_uptime = if budget.length().is_some() { Duration::ZERO } else { minimum_uptime };
    let delay = minimum_uptime::remaining(minimum_uptime);
    if !delay.is_zero() {
        log::info!("waiting {} s, for systemd's minimum uptime", delay.as_secs() + 1);
    }
    while !minimum_uptime::remaining(minimum_uptime).is_zero() {
        supervisor.send(Message::Heartbeat);
        sleep(Duration::from_millis(100));
    }
    supervisor.send(Message::Heartbeat);
    watch_drivers(action, supervisor.driver_timeout(), budget);
    if action == Action::Kexec {
        kexec(budget.left(since_boot()));
    }
    if let Some(parameter) = parameter {
        log::warn!("cannot pass the reboot parameter: {}", process::reboot_with(&parameter).desc());
    }
    loop {
        let Err(error) = reboot(action.reboot_mode());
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
    // In a PID namespace reboot(2) kills the init, with a signal that tells the manager the action.
    // Without CAP_SYS_BOOT it fails, and we just exit.
    reboot(invocation.action().reboot_mode()).tolerate("call reboot(2)");
    ExitCode::SUCCESS
}

fn reboot_parameter() -> Option<CString> {
    let text = attribute(SYSTEMD_REBOOT_PARAMETER)?;
    let line = text.split(|&byte| byte == b'\n').next()?;
    CString::new(line).ok().filter(|_| (1..=255).contains(&line.len()))
}

/// Returns only if it fails, and then says why.
fn kexec(time: Duration) {
    // Under Xen the hypervisor has the loaded kernel, and only a hypercall starts it.
    // A child looks for the program too, since without a pivot it is on a disk that may be dead.
    let run_kexec = || {
        let program = find_program(&Tree::host(), Path::new("kexec"));
        program.map(|program| Command::new(program).arg("-e").status()).is_some()
    };
    let by_hypercall =
        xen::is_running().then(|| isolate::call(KEXEC_TOOL_TIMEOUT.min(time), &|| {}, run_kexec));
    let Err(error) = reboot(RebootMode::RB_KEXEC);
    let hint = match by_hypercall {
        None => "is a kernel loaded?",
        Some(Ok(false)) => "under Xen that takes the kexec program, which is not installed.",
        Some(_) => "under Xen that takes `kexec -e`, which has failed too.",
    };
    log::warn!("cannot kexec ({}): {hint} Rebooting instead", error.desc());
}

/// reboot(2) shuts the devices down one by one, each at its own pace, and can hang in any driver.
///
/// SysRq-b restarts without the drivers. Nothing does that for a power off: SysRq-o calls
/// `device_shutdown` again, and hangs on the same device.
fn watch_drivers(action: Action, timeout: Option<Duration>, budget: Budget) {
    let watcher = process::fork(|| {
        let caller = getppid();
        let stuck =
            || format!("{STUCK_IN_A_DRIVER}, in {}", kernel_stack(caller.as_raw()).join(" < "));
        let timeout = timeout.unwrap_or(Duration::MAX);
        wait_until_stuck(caller, timeout.min(TRACE_AFTER), timeout, budget);
        // ramoops keeps this over a reset, if the kernel has CONFIG_PSTORE_PMSG.
        try_set("/dev/pmsg0", &format!("pivotdown: {}\n", stuck()));
        wait_until_stuck(caller, timeout.saturating_sub(TRACE_AFTER), timeout, budget);
        if action.reboot_mode() == RebootMode::RB_AUTOBOOT {
            log::error!("{}; forcing the reboot", stuck());
            // `emergency_restart` then writes the kernel's log to pstore, as a panic does.
            try_set("/sys/module/printk/parameters/always_kmsg_dump", "Y");
            try_set("/proc/sysrq-trigger", "b");
        } else {
            log::error!("{}; a {action} cannot be forced", stuck());
        }
    });
    watcher.tolerate("watch reboot(2)");
}

/// Each device that answers wakes the caller of reboot(2), which shows in its context switches.
fn wait_until_stuck(caller: Pid, silence: Duration, timeout: Duration, budget: Budget) {
    let context_switches = || {
        let status = text_attribute(format!("/proc/{caller}/status"))?;
        status.lines().find(|line| line.starts_with("voluntary_ctxt_switches")).map(String::from)
    };
    let started = Instant::now();
    let (mut last_count, mut last_woken) = (None, started);
    while last_woken.elapsed() < silence
        && started.elapsed() < timeout.saturating_mul(MAX_DRIVER_TIMEOUTS)
        && !budget.left(since_boot()).is_zero()
    {
        sleep(Duration::from_millis(100));
        let count = context_switches();
        if count != last_count {
            (last_count, last_woken) = (count, Instant::now());
        }
    }
}
