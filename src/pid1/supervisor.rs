//! PID 1. It runs the work in a child, so that a hang or a crash does not take PID 1 with it. Only if
//! pipe(2) or fork(2) fails does it do the work itself.

use super::channel::{Channel, HEARTBEAT_INTERVAL, Message, NextAction, Settings};
use super::logger;
use super::watchdog::Watchdog;
use crate::action::Action;
use crate::budget::Deadline;
use crate::fs::sysfs::{text_attribute, try_set};
use crate::options::Options;
use crate::storage::probe::processes::OWN_NAME;
use crate::sys::process::{self, OOM_SCORE_ADJ};
use crate::sys::{crash, isolate};
use crate::tolerate::Tolerate;
use nix::fcntl::OFlag;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, pipe2};
use std::cell::RefCell;
use std::fs::File;
use std::io::{Read, Write};
use std::time::{Duration, Instant};

/// The child sends a heartbeat whenever it waits, so this much silence means that it is stuck itself.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(30);
/// Ctrl-Alt-Del is ignored this long, so that a repeated press cannot reboot during a healthy sync.
const CTRL_ALT_DEL_DELAY: Duration = Duration::from_secs(5);
/// A message is JSON, padded with spaces. It is below `PIPE_BUF`, so that one write(2) sends it whole.
const MESSAGE_SIZE: usize = 256;

pub struct Supervisor {
    pub action: Action,
    pub watchdog: Watchdog,
    pub settings: Settings,
    pub deadline: Option<Deadline>,
    /// When Ctrl-Alt-Del is to start working. `None` once it does.
    ctrl_alt_del_from: Option<Instant>,
}

impl Supervisor {
    pub fn new(action: Action) -> Self {
        Self {
            action,
            watchdog: Watchdog::open(),
            settings: Settings::new(&Options::default()),
            deadline: Deadline::current(),
            ctrl_alt_del_from: Some(Instant::now() + CTRL_ALT_DEL_DELAY),
        }
    }

    /// Runs `work` in a child, and once more if that child fails.
    pub fn supervise(&mut self, work: impl Fn(&Channel) -> NextAction) -> NextAction {
        for is_second_try in [false, true] {
            if self.time_left().is_zero() {
                return NextAction::Finish;
            }
            match self.attempt(&work, is_second_try) {
                Ok(next) => return next,
                Err(how) => {
                    lower_memory_reserve();
                    log::error!("the teardown {how}");
                }
            }
        }
        log::error!("giving up; data may be lost");
        let time_left = self.time_left();
        let watchdog = RefCell::new(&mut self.watchdog);
        isolate::call(
            HEARTBEAT_TIMEOUT.min(time_left),
            &|| watchdog.borrow_mut().feed(),
            nix::unistd::sync,
        )
        .tolerate("sync");
        NextAction::Finish
    }

    /// Until the deadline has reboot(2) called.
    pub fn time_left(&self) -> Duration {
        self.deadline.map_or(Duration::MAX, Deadline::left)
    }

    /// From now on the kernel reboots at once on Ctrl-Alt-Del, as under systemd-shutdown.
    pub fn enable_ctrl_alt_del(&mut self) {
        if self.ctrl_alt_del_from.take().is_some() {
            nix::sys::reboot::set_cad_enabled(true).tolerate("enable Ctrl-Alt-Del");
        }
    }

    fn enable_ctrl_alt_del_if_due(&mut self) {
        if self.ctrl_alt_del_from.is_some_and(|from| Instant::now() >= from) {
            self.enable_ctrl_alt_del();
        }
    }

    fn attempt(
        &mut self,
        work: &impl Fn(&Channel) -> NextAction,
        is_second_try: bool,
    ) -> Result<NextAction, &'static str> {
        let action = self.action;
        let run = |send: &dyn Fn(Message)| {
            // PID 1 ignores SIGCHLD, and waitpid(2) would then never give a hook's exit status.
            process::reset_signal(Signal::SIGCHLD);
            work(&Channel::new(action, is_second_try, send))
        };
        let child = pipe2(OFlag::O_CLOEXEC).and_then(|(reader, writer)| {
            let child = process::fork(|| {
                // A watchdog can be opened only once. A worker that hangs with a copy of the
                // descriptor would keep the stage from opening it.
                self.watchdog.forget();
                try_set("/proc/self/comm", OWN_NAME);
                try_set("/proc/self/oom_score_adj", OOM_SCORE_ADJ);
                let writer = File::from(writer);
                let send = |message: Message| {
                    let mut bytes = [b' '; MESSAGE_SIZE];
                    serde_json::to_writer(&mut bytes[..], &message).tolerate("encode a message");
                    (&writer).write(&bytes).tolerate("write to PID 1");
                };
                send(Message::Done(run(&send)));
            })?;
            Ok((child, File::from(reader)))
        });
        match child {
            Ok((child, pipe)) => {
                logger::forget_early_lines();
                self.watch(child, pipe)
            }
            Err(error) => {
                self.enable_ctrl_alt_del();
                log::warn!("cannot start a process ({}); going on as PID 1 alone", error.desc());
                let supervisor = RefCell::new(self);
                Ok(run(&|message| supervisor.borrow_mut().receive(message)))
            }
        }
    }

    fn watch(&mut self, child: Pid, mut pipe: File) -> Result<NextAction, &'static str> {
        let mut last_heard = Instant::now();
        loop {
            self.enable_ctrl_alt_del_if_due();
            if self.time_left().is_zero() {
                log::error!("the deadline has come; giving up what is unfinished");
                kill(child, Signal::SIGKILL).tolerate("kill the teardown");
                return Ok(NextAction::Finish);
            }
            // The child's workers inherit the pipe, so its death need not show as an end of file.
            let is_alive = kill(child, None).is_ok();
            let mut bytes = [0; MESSAGE_SIZE];
            if isolate::is_readable(&pipe, HEARTBEAT_INTERVAL.min(self.time_left())) {
                pipe.read_exact(&mut bytes).map_err(|_| "crashed")?;
                last_heard = Instant::now();
                match serde_json::from_slice(&bytes) {
                    Ok(Message::Done(next)) => return Ok(next),
                    Ok(message) => self.receive(message),
                    Err(error) => log::debug!("cannot read the teardown's message: {error}"),
                }
            } else if !is_alive {
                return Err("crashed");
            } else if !self.settings.waits_for_ever && last_heard.elapsed() > HEARTBEAT_TIMEOUT {
                kill(child, Signal::SIGKILL).tolerate("kill the teardown");
                return Err("stopped answering");
            }
        }
    }

    fn receive(&mut self, message: Message) {
        // The child may have read it from the options, or a second request may have shortened it.
        self.deadline = Deadline::current();
        match message {
            Message::Settings(settings) => {
                logger::set_debug(settings.debug);
                self.settings = settings;
            }
            Message::ChangeAction(action) => {
                self.action = action;
                crash::install_handler(action.reboot_mode());
            }
            Message::Heartbeat | Message::Done(_) => self.watchdog.feed(),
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
