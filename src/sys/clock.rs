//! Waiting: for a condition, for a clock to reach a time, or for a signal.

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

/// CLOCK_MONOTONIC, which every process and the journal share.
pub fn since_boot() -> Duration {
    let now = nix::time::clock_gettime(nix::time::ClockId::CLOCK_MONOTONIC);
    now.map(Duration::from).unwrap_or_default()
}

/// Polls `condition`, and returns whether it came to hold within `limit`.
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !condition() {
        let waited = started.elapsed();
        if waited >= limit {
            return false;
        }
        std::thread::sleep((waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(50)));
    }
    true
}

/// Blocks signals for the rest of the process, and reads them from a signalfd(2) instead.
pub struct Sleeper(SignalFd);

impl Sleeper {
    pub fn new(signals: &[Signal]) -> nix::Result<Self> {
        let signals: SigSet = signals.iter().copied().collect();
        signals.thread_block()?;
        SignalFd::with_flags(&signals, SfdFlags::SFD_CLOEXEC | SfdFlags::SFD_NONBLOCK).map(Self)
    }

    /// Returns the signal that ended the sleep, if one did. It may also end early for no signal,
    /// as when the clock is set.
    pub fn sleep_until(&self, clock: ClockId, time: Duration) -> nix::Result<Option<Signal>> {
        let timer = TimerFd::new(clock, TimerFlags::TFD_CLOEXEC)?;
        let flags =
            TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
        // Zero would disarm the timer.
        timer.set(Expiration::OneShot(time.max(Duration::from_nanos(1)).into()), flags)?;
        let mut sources =
            [self.0.as_fd(), timer.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        match poll(&mut sources, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => self.signal(),
            Err(error) => Err(error),
        }
    }

    /// A signal that has come, without waiting for one.
    pub fn signal(&self) -> nix::Result<Option<Signal>> {
        let signal = self.0.read_signal()?;
        signal.map(|signal| Signal::try_from(signal.ssi_signo as i32)).transpose()
    }
}

/// Unblocks in `command` the signals that a [`Sleeper`] blocks here: the mask survives exec.
pub fn let_signals_reach(command: &mut Command) -> &mut Command {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM].into_iter().collect();
    // SAFETY: the closure makes one async-signal-safe call, and allocates nothing.
    unsafe { command.pre_exec(move || Ok(signals.thread_unblock()?)) }
}
