//! Sleeping until a clock reaches a time, or until a signal comes.

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

/// Holds signals back from the process, for good, and hands them to [`Sleeper::sleep_until`].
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
        signal.map(|signal| Signal::try_from(signal.ssi_signo.cast_signed())).transpose()
    }
}

/// Lets `command` be interrupted and ended, though a [`Sleeper`] holds those signals back here.
pub fn let_signals_reach(command: &mut Command) -> &mut Command {
    let signals: SigSet = [Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM].into_iter().collect();
    // SAFETY: the closure makes one async-signal-safe call, and allocates nothing.
    unsafe { command.pre_exec(move || Ok(signals.thread_unblock()?)) }
}
