//! Turns a crash of PID 1 into a reboot or a power off. If PID 1 died, the kernel would panic.

use super::process::exit;
use crate::tolerate::Tolerate;
use libc::{c_int, c_void, siginfo_t};
use nix::sys::reboot::RebootMode;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::sync::atomic::{AtomicI32, Ordering};

static HANDLING_PID: AtomicI32 = AtomicI32::new(0);
static REBOOT_MODE: AtomicI32 = AtomicI32::new(0);

/// From now on a crash of this process syncs and calls reboot(2) with `mode`. A child just exits.
pub fn install_handler(mode: RebootMode) {
    HANDLING_PID.store(nix::unistd::getpid().as_raw(), Ordering::Relaxed);
    REBOOT_MODE.store(mode as c_int, Ordering::Relaxed);
    let action = SigAction::new(
        SigHandler::SigAction(on_fault),
        SaFlags::SA_ONSTACK | SaFlags::SA_RESTART,
        SigSet::all(),
    );
    for signal in [
        Signal::SIGSEGV,
        Signal::SIGBUS,
        Signal::SIGILL,
        Signal::SIGFPE,
        Signal::SIGABRT,
        Signal::SIGTRAP,
        Signal::SIGSYS,
    ] {
        // SAFETY: the handler makes only async-signal-safe calls.
        unsafe { sigaction(signal, &action) }.tolerate("set the crash handler");
    }
}

extern "C" fn on_fault(signal: c_int, info: *mut siginfo_t, _: *mut c_void) {
    const SYNC_SECONDS: u32 = 10;
    let own = nix::unistd::getpid().as_raw();
    if own != HANDLING_PID.load(Ordering::Relaxed) {
        exit(128 + signal);
    }
    // SAFETY: the kernel passes a valid `info`, with a sender whenever the code is not positive.
    if unsafe { (*info).si_code <= 0 && (*info).si_pid() != own } {
        // Another process sent it. Nothing is broken, so the teardown goes on.
        return;
    }
    const WARNING: &[u8] = b"<26>pivotdown: PID 1 has crashed; volume keys may still be in RAM\n";
    // SAFETY: plain system calls, on no memory but constants.
    unsafe {
        let kmsg = libc::open(c"/dev/kmsg".as_ptr(), libc::O_WRONLY);
        libc::write(kmsg, WARNING.as_ptr().cast(), WARNING.len());
        if libc::fork() == 0 {
            libc::sync();
            exit(0);
        }
        libc::sleep(SYNC_SECONDS);
        libc::reboot(REBOOT_MODE.load(Ordering::Relaxed));
        libc::reboot(libc::RB_AUTOBOOT);
    }
    exit(1)
}
