//! What the supervisor's child tells PID 1.

use super::logger;
use crate::action::Action;
use crate::budget::Deadline;
use crate::options::Options;
use crate::tolerate::Tolerate;
use serde::{Deserialize, Serialize};
use std::cell::Cell;
use std::time::{Duration, Instant};

pub const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(200);

/// What PID 1 is to do when the child is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum NextAction {
    Finish,
    Pivot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Message {
    Heartbeat,
    Settings(Settings),
    ChangeAction(Action),
    Done(NextAction),
}

/// The options that PID 1 needs. The child reads them, since a read can hang on a dead disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub debug: bool,
    /// The total or the data timeout is off, so PID 1 never kills a child for missing heartbeats.
    pub waits_for_ever: bool,
    /// How long reboot(2) may go without waking its caller before a driver counts as hung.
    pub driver_timeout: Option<Duration>,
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

/// The child's side of the pipe to PID 1.
pub struct Channel<'a> {
    action: Cell<Action>,
    /// The first child crashed or hung. This one skips the hooks and the debug shell.
    pub is_second_try: bool,
    send: &'a dyn Fn(Message),
    last_heartbeat: Cell<Instant>,
}

impl<'a> Channel<'a> {
    pub fn new(action: Action, is_second_try: bool, send: &'a dyn Fn(Message)) -> Self {
        Self { action: action.into(), is_second_try, send, last_heartbeat: Instant::now().into() }
    }

    /// PID 1 feeds the watchdog on each heartbeat.
    pub fn heartbeat(&self) {
        if self.last_heartbeat.get().elapsed() >= HEARTBEAT_INTERVAL {
            self.last_heartbeat.set(Instant::now());
            (self.send)(Message::Heartbeat);
        }
    }

    /// Applies the options that concern the whole run, here and in PID 1.
    pub fn apply_options(&self, options: &Options) {
        logger::set_debug(options.debug);
        // A forced reboot stops no unit, so nothing has started the deadline yet.
        if let Some(length) = options.deadline.filter(|_| Deadline::current().is_none()) {
            Deadline::from_now(length).record().tolerate("record the deadline");
        }
        (self.send)(Message::Settings(Settings::new(options)));
    }

    pub fn action(&self) -> Action {
        self.action.get()
    }

    pub fn change_action(&self, action: Action) {
        self.action.set(action);
        (self.send)(Message::ChangeAction(action));
    }
}
