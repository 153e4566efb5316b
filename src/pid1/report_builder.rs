//! The report of a shutdown while it is being made: its phases are timed, the engine hands it to
//! the stage, and at the end it is logged and stored.

use super::channel::Channel;
use super::wipe_ram::{self, WipeScope};
use super::{kernel_log, live_update, logger};
use crate::budget::Deadline;
use crate::fs::paths::{ENGINE_STATE, RUNTIME_DIRECTORY};
use crate::options::Options;
use crate::report::{self, Keys, Report, Timing};
use crate::sys::clock::since_boot;
use crate::teardown::{Kernel, SavedState, Teardown};
use crate::tolerate::Tolerate;
use std::fs;
use std::time::{Duration, Instant};

const MAX_LOGGED_LEFTOVERS: usize = 24;

pub struct ReportBuilder {
    pub report: Report,
    started: Instant,
    /// By [`since_boot`].
    phase_started: Duration,
    kernel_lines: kernel_log::NewLines,
}

impl ReportBuilder {
    /// Goes on from where the engine stopped, if it ran.
    pub fn resume(channel: &Channel) -> (Self, SavedState) {
        let started = Instant::now();
        // The engine and the stage may be of different releases. If the file does not parse, the stage
        // starts afresh.
        let handed =
            fs::read(ENGINE_STATE).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let (report, saved) =
            handed.unwrap_or_else(|| (Report::new(channel.action()), SavedState::default()));
        let kernel_lines = kernel_log::NewLines::from_now();
        let mut builder = Self { report, started, phase_started: since_boot(), kernel_lines };
        if channel.is_second_try {
            builder
                .report
                .problems
                .push("the teardown crashed or hung, and was begun again".to_owned());
        }
        (builder, saved)
    }

    pub fn end_phase(&mut self, name: &str) {
        let started = std::mem::replace(&mut self.phase_started, since_boot()).as_millis() as u64;
        let milliseconds = self.phase_started.as_millis() as u64 - started;
        log::debug!("{name}: {milliseconds} ms");
        self.report.phases.push(Timing {
            name: name.to_owned(),
            started: Some(started),
            milliseconds,
        });
    }

    pub fn hand_over(mut self, mut teardown: Teardown<Kernel>) {
        self.fill_in(&mut teardown);
        if let Ok(text) = serde_json::to_vec(&(self.report, teardown.save())) {
            fs::create_dir_all(RUNTIME_DIRECTORY)
                .and_then(|()| fs::write(ENGINE_STATE, text))
                .tolerate("hand the report to the stage");
        }
    }

    /// Logs the outcome, clears RAM if that is asked for, and stores the report. `scope` names what a clean end has released.
    pub fn finish(
        &mut self,
        teardown: &mut Teardown<Kernel>,
        scope: &str,
        wipe: Option<WipeScope>,
        options: &Options,
        channel: &Channel,
    ) {
        self.fill_in(teardown);
        self.report.action = channel.action();
        if live_update::is_under_way(channel.action()) {
            log::warn!("{}", live_update::STORES_ARE_LOST);
            self.report.problems.push(live_update::STORES_ARE_LOST.into());
        }
        if !self.report.kept_keys.is_empty() {
            self.report.keys = Keys::Left;
        }
        match Deadline::current() {
            Some(it) if it.is_emergency() => {
                self.add_first_problem("the deadline left no time to stop services")
            }
            Some(it) if it.has_killed_services => {
                self.add_first_problem("the deadline ended the wait for services")
            }
            _ => {}
        }
        if !self.report.left.is_empty()
            || self.report.keys == Keys::Left
            || teardown.has_lost_data()
        {
            self.report.kernel_log = kernel_log::last_lines();
        }
        self.report.request = report::recorded_request();
        self.end_phase("keys");
        self.log_outcome(scope, teardown.has_lost_data());
        if let Some(wipe) = wipe {
            wipe_ram::wipe(&mut self.report, wipe, options, &|| channel.heartbeat());
            self.end_phase("wipe");
        }
        report::save(&self.report, options, &|| channel.heartbeat());
    }

    fn fill_in(&mut self, teardown: &mut Teardown<Kernel>) {
        teardown.note_lost_writes(&self.kernel_lines.lost_writes());
        teardown.fill_in(&mut self.report);
    }

    fn add_first_problem(&mut self, problem: &str) {
        self.report.problems.insert(0, problem.into());
    }

    fn log_outcome(&self, scope: &str, has_lost: bool) {
        let Report { action, left, keys, kept_keys, .. } = &self.report;
        left.iter().take(MAX_LOGGED_LEFTOVERS).for_each(|leftover| log::error!("left {leftover}"));
        kept_keys.iter().for_each(|kept| log::error!("{kept}"));
        match keys {
            Keys::Left => log::error!("a volume key is still in RAM"),
            Keys::Unknown => log::error!("a mapping does not answer, and may have a key in RAM"),
            Keys::None | Keys::Wiped => {}
        }
        let time = self.started.elapsed().as_millis();
        let wiped = if *keys == Keys::Wiped { "; the volume keys are wiped" } else { "" };
        match left.len() {
            0 if has_lost => {
                log::error!("released {scope} in {time} ms, but data may be lost; {action}")
            }
            0 => log::info!(target: logger::SUCCESS, "released {scope} in {time} ms; {action}"),
            count => log::error!("{count} not released after {time} ms{wiped}; {action}"),
        }
    }
}
