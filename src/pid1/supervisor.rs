//! PID 1 and its child. The work runs in the child, so that a hang or a crash does not take PID 1 with
//! it. Only if pipe(2) or fork(2) fails does PID 1 do the work itself.

use super::host::{Next, Standing};
use super::logger;
use super::watchdog::Watchdog;
use crate::action::Action;
use crate::budget::Part;
use crate::fs::sysfs::{text_attribute, try_set};
use crate::options::Options;
use crate::storage::probe::processes::OWN_NAME;
use crate::sys::clock::since_boot;
use crate::sys::process::{self, OOM_SCORE_ADJ};
use crate::sys::{crash, isolate};
use crate::tolerate::Tolerate;
use nix::fcntl::OFlag;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, pipe2};
use serde::{Deserialize, Serialize};
use std::cell::{Cell, OnceCell, RefCell};
use std::fs::File;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(100);
/// The child sends a heartbeat whenever it waits, so this much silence means that it is stuck itself.
pub const MAX_SILENCE: Duration = Duration::from_secs(30);
/// However near the deadline is. Some of the child's waits wake only every 400 ms.
pub const MIN_SILENCE: Duration = Duration::from_millis(600);
/// Ctrl-Alt-Del is ignored this long, so that a repeated press cannot reboot during a healthy sync.
const CTRL_ALT_DEL_DELAY: Duration = Duration::from_secs(5);
/// A message is JSON, padded with spaces. It is below `PIPE_BUF`, so that one write(2) sends it whole.
const MESSAGE_SIZE: usize = 256;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Message {
    Heartbeat,
    Settings(Settings),
    Standing(Standing),
    ChangeAction(Action),
    Done(Next),
}

/// The options that PID 1 needs. The child reads them, since a read can hang on a dead disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Settings {
    debug: bool,
    /// The total or the data timeout is off, so only a deadline ends the child's silence.
    waits_for_ever: bool,
    /// How long reboot(2) may go without waking its caller before a driver counts as hung.
    driver_timeout: Option<Duration>,
}

impl Settings {
    pub fn new(options: &Options) -> Self {
        // A disk's driver flushes the disk's cache in reboot(2), so it gets the data timeout. A
        // `rd.shutdown.timeout` that the user has set shortens that, but not to less than a healthy
        // controller may need.
        const MIN_DRIVER_TIMEOUT: Duration = Duration::from_secs(90);
        let total = options.total_timeout.filter(|_| options.total_timeout_is_set);
        let total = total.map(|total| total.max(MIN_DRIVER_TIMEOUT));
        Self {
            debug: options.debug,
            waits_for_ever: options.total_timeout.is_none() || options.data_timeout.is_none(),
            driver_timeout: options.data_timeout.into_iter().chain(total).min(),
        }
    }
}

pub struct Supervisor {
    action: Cell<Action>,
    watchdog: RefCell<Watchdog>,
    settings: Cell<Settings>,
    /// The latest that the child has sent.
    standing: Cell<Option<Standing>>,
    /// When Ctrl-Alt-Del is to start working. `None` once it does.
    ctrl_alt_del_from: Cell<Option<Instant>>,
    /// Set in the child.
    to_pid_1: OnceCell<File>,
    last_heartbeat: Cell<Instant>,
}

impl Supervisor {
    pub fn new(action: Action) -> Self {
        Self {
            action: action.into(),
            watchdog: Watchdog::open().into(),
            settings: Settings::new(&Options::default()).into(),
            standing: None.into(),
            ctrl_alt_del_from: Some(Instant::now() + CTRL_ALT_DEL_DELAY).into(),
            to_pid_1: OnceCell::new(),
            last_heartbeat: Instant::now().into(),
        }
    }

    pub fn action(&self) -> Action {
        self.action.get()
    }

    pub fn change_action(&self, action: Action) {
        self.action.set(action);
        self.send(Message::ChangeAction(action));
    }

    pub fn has_watchdog(&self) -> bool {
        self.watchdog.borrow().is_open()
    }

    pub fn driver_timeout(&self) -> Option<Duration> {
        self.settings.get().driver_timeout
    }

    /// PID 1 feeds the watchdog on each.
    pub fn heartbeat(&self) {
        if self.last_heartbeat.get().elapsed() >= HEARTBEAT_INTERVAL {
            self.last_heartbeat.set(Instant::now());
            self.send(Message::Heartbeat);
        }
    }

    /// To PID 1, which may be this process.
    pub fn send(&self, message: Message) {
        let Some(mut pipe) = self.to_pid_1.get() else { return self.receive(message) };
        let mut bytes = [b' '; MESSAGE_SIZE];
        serde_json::to_writer(&mut bytes[..], &message).tolerate("encode a message");
        pipe.write(&bytes).tolerate("write to PID 1");
    }

    /// From now on the kernel reboots at once on Ctrl-Alt-Del, as under systemd-shutdown.
    pub fn enable_ctrl_alt_del(&self) {
        if self.ctrl_alt_del_from.take().is_some() {
            nix::sys::reboot::set_cad_enabled(true).tolerate("enable Ctrl-Alt-Del");
        }
    }

    pub fn supervise(
        &self,
        standing: &mut Standing,
        work: &dyn Fn() -> Next,
    ) -> Result<Next, &'static str> {
        let run = || {
            // PID 1 ignores SIGCHLD, and waitpid(2) would then never give a hook's exit status.
            process::reset_signal(Signal::SIGCHLD);
            work()
        };
        let child = pipe2(OFlag::O_CLOEXEC).and_then(|(reader, writer)| {
            let child = process::fork(|| {
                // A watchdog can be opened only once. A worker that hangs with a copy of the
                // descriptor would keep the stage from opening it.
                self.watchdog.borrow_mut().forget();
                try_set("/proc/self/comm", OWN_NAME);
                try_set("/proc/self/oom_score_adj", OOM_SCORE_ADJ);
                self.to_pid_1.get_or_init(|| writer.into());
                self.send(Message::Done(run()));
            })?;
            Ok((child, File::from(reader)))
        });
        let next = match child {
            Ok((child, pipe)) => {
                logger::forget_early_lines();
                self.watch(child, pipe, standing).inspect_err(|_| lower_memory_reserve())
            }
            Err(error) => {
                self.enable_ctrl_alt_del();
                log::warn!("cannot start a process ({}); going on as PID 1 alone", error.desc());
                Ok(run())
            }
        };
        *standing = self.standing.take().unwrap_or(*standing);
        next
    }

    fn watch(&self, child: Pid, mut pipe: File, first: &Standing) -> Result<Next, &'static str> {
        let mut last_heard = since_boot();
        let end_child = |how| {
            kill(child, Signal::SIGKILL).tolerate("kill the teardown");
            Err(how)
        };
        loop {
            if self.ctrl_alt_del_from.get().is_some_and(|from| Instant::now() >= from) {
                self.enable_ctrl_alt_del();
            }
            let budget = self.standing.get().unwrap_or(*first).budget;
            let time = budget.time_for(Part::Work, since_boot());
            if time.is_zero() {
                return end_child("has run into the deadline");
            }
            let most = if self.settings.get().waits_for_ever { Duration::MAX } else { MAX_SILENCE };
            let max_silence = budget.time_for(Part::Silence, last_heard).clamp(MIN_SILENCE, most);
            // The child's workers inherit the pipe, so its death need not show as an end of file.
            let is_alive = kill(child, None).is_ok();
            let mut bytes = [0; MESSAGE_SIZE];
            if isolate::is_readable(&pipe, HEARTBEAT_INTERVAL.min(time)) {
                pipe.read_exact(&mut bytes).map_err(|_| "crashed")?;
                last_heard = since_boot();
                match serde_json::from_slice(&bytes) {
                    Ok(Message::Done(next)) => return Ok(next),
                    Ok(message) => self.receive(message),
                    Err(error) => log::debug!("cannot read the teardown's message: {error}"),
                }
            } else if !is_alive {
                return Err("crashed");
            } else if since_boot().saturating_sub(last_heard) > max_silence {
                return end_child("stopped answering");
            }
        }
    }

    fn receive(&self, message: Message) {
        match message {
            Message::Settings(settings) => {
                logger::set_debug(settings.debug);
                self.settings.set(settings);
            }
            Message::Standing(standing) => self.standing.set(Some(standing)),
            Message::ChangeAction(action) => {
                self.action.set(action);
                crash::install_handler(action.reboot_mode());
            }
            Message::Heartbeat | Message::Done(_) => self.watchdog.borrow_mut().feed(),
        }
    }
}

/// The child may have been OOM-killed. Lowering `vm.min_free_kbytes` frees memory for the next one.
fn lower_memory_reserve() {
    // Disable watermark boosting first. Otherwise the kernel raises its watermarks again, which
    // undoes the lower reserve, and the next fork(2) can end in an out-of-memory panic.
    try_set("/proc/sys/vm/watermark_boost_factor", "0");
    let path = "/proc/sys/vm/min_free_kbytes";
    if let Some(reserve) = text_attribute(path).and_then(|text| text.parse::<u64>().ok()) {
        try_set(path, &(reserve / 8).max(128).to_string());
    }
}
