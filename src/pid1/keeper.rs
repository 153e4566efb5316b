//! PID 1 itself. It only watches a child do the work, so nothing can block it or make it exit.

use super::watchdog::Watchdog;
use crate::action::Action;
use crate::options::Options;
use crate::storage::probe::{processes::OWN_NAME, text_attribute};
use crate::sys::process::{self, LAST_VICTIM};
use crate::sys::{crash, isolate};
use nix::fcntl::OFlag;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, pipe2};
use std::cell::{Cell, RefCell};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::time::{Duration, Instant};

/// The child pulses whenever it waits, so this much silence means that it is stuck itself.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);
const BEAT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Finish,
    Pivot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Message {
    Pulse,
    WaitForEver,
    Act(Action),
    Done(Ending),
}

/// A message travels as its place in this list.
const MESSAGES: [Message; 8] = [
    Message::Pulse,
    Message::WaitForEver,
    Message::Act(Action::Halt),
    Message::Act(Action::Poweroff),
    Message::Act(Action::Reboot),
    Message::Act(Action::Kexec),
    Message::Done(Ending::Finish),
    Message::Done(Ending::Pivot),
];

/// The child's line to PID 1.
pub struct Link<'a> {
    action: Cell<Action>,
    /// The first child crashed or hung. This one does storage alone: no hooks, no shell.
    pub is_second_try: bool,
    send: &'a dyn Fn(Message),
    last_pulse: Cell<Instant>,
}

impl Link<'_> {
    pub fn pulse(&self) {
        if self.last_pulse.get().elapsed() >= BEAT {
            self.last_pulse.set(Instant::now());
            (self.send)(Message::Pulse);
        }
    }

    /// Puts in force the options that concern the whole run.
    pub fn obey(&self, options: &Options) {
        if options.debug {
            log::set_max_level(log::LevelFilter::Debug);
        }
        if options.total_timeout.is_none() {
            (self.send)(Message::WaitForEver);
        }
    }

    pub fn action(&self) -> Action {
        self.action.get()
    }

    pub fn change_action(&self, action: Action) {
        self.action.set(action);
        (self.send)(Message::Act(action));
    }
}

pub struct Keeper {
    pub action: Action,
    pub watchdog: Watchdog,
    waits_for_ever: bool,
}

impl Keeper {
    pub fn new(action: Action) -> Self {
        Self { action, watchdog: Watchdog::adopt(), waits_for_ever: false }
    }

    /// Runs `work` in a child, and once more if that child fails.
    pub fn supervise(&mut self, work: impl Fn(&Link) -> Ending) -> Ending {
        for is_second_try in [false, true] {
            match self.attempt(&work, is_second_try) {
                Ok(ending) => return ending,
                Err(fate) => {
                    free_reserve();
                    log::error!("the teardown {fate}");
                }
            }
        }
        log::error!("giving up; data may be lost");
        let watchdog = RefCell::new(&mut self.watchdog);
        isolate::call(LONGEST_SILENCE, &|| watchdog.borrow_mut().feed(), nix::unistd::sync);
        Ending::Finish
    }

    fn attempt(
        &mut self,
        work: &impl Fn(&Link) -> Ending,
        is_second_try: bool,
    ) -> Result<Ending, &'static str> {
        let action = self.action;
        let run = |send: &dyn Fn(Message)| {
            let (action, last_pulse) = (Cell::new(action), Cell::new(Instant::now()));
            process::ignore(Signal::SIGCHLD, false);
            work(&Link { action, is_second_try, send, last_pulse })
        };
        let child = pipe2(OFlag::O_CLOEXEC).and_then(|(reader, writer)| {
            let child = process::fork(|| {
                // A worker that hangs must not keep the device from the next program.
                self.watchdog.forget();
                let _ = fs::write("/proc/self/comm", OWN_NAME);
                let _ = fs::write("/proc/self/oom_score_adj", LAST_VICTIM);
                let writer = File::from(writer);
                let send = |message| {
                    let place = MESSAGES.iter().position(|&it| it == message).unwrap_or(0);
                    let _ = (&writer).write(&[place as u8]);
                };
                send(Message::Done(run(&send)));
            })?;
            Ok((child, File::from(reader)))
        });
        match child {
            Ok((child, line)) => self.watch(child, line),
            Err(error) => {
                log::warn!("cannot start a process ({}); going on as PID 1 alone", error.desc());
                let keeper = RefCell::new(self);
                Ok(run(&|message| keeper.borrow_mut().hear(message)))
            }
        }
    }

    fn watch(&mut self, child: Pid, mut line: File) -> Result<Ending, &'static str> {
        let mut last_heard = Instant::now();
        loop {
            // Its workers keep the pipe open, so its death may not show there.
            let is_alive = kill(child, None).is_ok();
            let mut byte = [0];
            if isolate::is_readable(&line, BEAT) {
                line.read_exact(&mut byte).map_err(|_| "crashed")?;
                last_heard = Instant::now();
                match MESSAGES.get(usize::from(byte[0])) {
                    Some(&Message::Done(ending)) => return Ok(ending),
                    Some(&message) => self.hear(message),
                    None => {}
                }
            } else if !is_alive {
                return Err("crashed");
            } else if !self.waits_for_ever && last_heard.elapsed() > LONGEST_SILENCE {
                let _ = kill(child, Signal::SIGKILL);
                return Err("stopped answering");
            }
        }
    }

    fn hear(&mut self, message: Message) {
        match message {
            Message::WaitForEver => self.waits_for_ever = true,
            Message::Act(action) => {
                self.action = action;
                crash::end_in(super::power::mode(action));
            }
            Message::Pulse | Message::Done(_) => self.watchdog.feed(),
        }
    }
}

/// The child may have died for want of memory, and the kernel keeps some back that it can now spare.
fn free_reserve() {
    // Or its defence against fragmentation takes the same pages back, and the next fork panics it.
    let _ = fs::write("/proc/sys/vm/watermark_boost_factor", "0");
    let path = "/proc/sys/vm/min_free_kbytes";
    if let Some(reserve) = text_attribute(path).and_then(|text| text.parse::<u64>().ok()) {
        let _ = fs::write(path, (reserve / 8).max(128).to_string());
    }
}
