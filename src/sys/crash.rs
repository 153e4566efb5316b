//! Turns a crash of PID 1, which would panic the kernel, into the final action.

use super::process::exit;
use libc::{c_int, c_void, siginfo_t};
use nix::sys::reboot::RebootMode;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use std::sync::atomic::{AtomicI32, Ordering};

static GUARDED: AtomicI32 = AtomicI32::new(0);
static MODE: AtomicI32 = AtomicI32::new(0);

/// From now on a fault in this process ends in `mode`. One in a child ends that child.
pub fn end_in(mode: RebootMode) {
    GUARDED.store(nix::unistd::getpid().as_raw(), Ordering::Relaxed);
    MODE.store(mode as c_int, Ordering::Relaxed);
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
        let _ = unsafe { sigaction(signal, &action) };
    }
}

extern "C" fn on_fault(signal: c_int, info: *mut siginfo_t, _: *mut c_void) {
    const SYNC_SECONDS: u32 = 10;
    let own = nix::unistd::getpid().as_raw();
    if own != GUARDED.load(Ordering::Relaxed) {
        exit(128 + signal);
    }
    // SAFETY: the kernel passes a valid `info`, with a sender whenever the code is not positive.
    if unsafe { (*info).si_code <= 0 && (*info).si_pid() != own } {
        // Another process sent it. Nothing is broken, so the teardown goes on.
        return;
    }
    // SAFETY: plain system calls, on no memory of ours.
    unsafe {
        if libc::fork() == 0 {
            libc::sync();
            exit(0);
        }
        libc::sleep(SYNC_SECONDS);
        libc::reboot(MODE.load(Ordering::Relaxed));
        libc::reboot(libc::RB_AUTOBOOT);
    }
    exit(1)
}
