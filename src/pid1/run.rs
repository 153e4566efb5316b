//! What one child of PID 1 carries through the sequence: its options, its time, its teardown, its report.

use super::host::{Handover, Host, Standing};
use crate::budget::{Budget, Part};
use crate::gate::Gate;
use crate::hooks::{Hook, Phase};
use crate::options::Options;
use crate::report::{HookResult, HookRun, Report, Timing};
use crate::storage::Keep;
use crate::teardown::{SavedState, Teardown};
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempt {
    First,
    /// With no hook and no shell.
    Second,
    /// Only the ending, and with the options in RAM.
    Last,
}

pub struct Run<'a, H: Host> {
    pub host: &'a H,
    pub keep: Keep,
    /// The defaults, until they are read.
    pub options: Options,
    pub teardown: Teardown<H::Machine<'a>>,
    pub report: Report,
    attempt: Attempt,
    standing: Standing,
    started: Duration,
    phase_started: Duration,
}

impl<'a, H: Host> Run<'a, H> {
    /// Goes on from where the engine stopped, if it ran.
    pub fn new(host: &'a H, keep: Keep, attempt: Attempt, standing: Standing) -> Self {
        let started = host.now();
        let Handover { mut report, teardown } = host.take_over().unwrap_or_else(|| Handover {
            report: Report::new(host.action()),
            teardown: SavedState::default(),
        });
        if attempt != Attempt::First {
            report.problems.push("the teardown crashed or hung, and was begun again".to_owned());
        }
        let options = Options::default();
        let gate = Gate::new(&options, host.grace());
        let teardown = Teardown::new(host.machine(keep), keep, gate, teardown);
        let phase_started = started;
        Self { host, keep, options, teardown, report, attempt, standing, started, phase_started }
    }

    pub fn read_options(&mut self, time: Duration) {
        self.options = self.host.options(self.keep == Keep::ShutdownRoot, time);
        self.teardown.set_limits(self.gate());
        // A forced reboot stops no unit, so nothing has started the deadline yet.
        if let (Some(length), None) = (self.options.deadline, self.budget().length()) {
            self.standing.budget = Budget::new(self.started, length)
                .with_time_after(Part::SystemHooks, self.host.now());
            self.host.tell_pid_1(self.standing);
        }
    }

    pub fn gate(&self) -> Gate {
        Gate::new(&self.options, self.host.grace())
    }

    pub fn budget(&self) -> Budget {
        self.standing.budget
    }

    pub fn time_for(&self, part: Part) -> Duration {
        self.budget().time_for(part, self.host.now())
    }

    pub fn has_time_for(&self, part: Part) -> bool {
        self.budget().has_time_for(part, self.host.now())
    }

    pub fn limit_teardown(&mut self, part: Part) {
        if let Some(time) = self.budget().limit_of(part, self.host.now()) {
            self.teardown.cut_off_after(time);
        }
    }

    pub fn settle_keys(&mut self) {
        self.standing.are_keys_settled = true;
        self.host.tell_pid_1(self.standing);
    }

    pub fn has_hooks(&self) -> bool {
        self.attempt == Attempt::First
    }

    /// Those of the shutdown root.
    pub fn hooks(&self, phase: Phase) -> Vec<Hook> {
        let may_run = self.has_hooks() && self.keep == Keep::ShutdownRoot;
        if may_run { self.host.hooks(phase) } else { Vec::new() }
    }

    pub fn run_hook(&mut self, hook: &Hook, is_final: bool, part: Part) -> HookRun {
        if self.has_time_for(part) {
            self.teardown.repeat_sync_all();
            return self.host.run_hook(hook, is_final, &self.options, self.time_for(part));
        }
        let cause = "the deadline left it no time".to_owned();
        log::warn!("{} hook {} did not start: {cause}", hook.phase, hook.name);
        HookRun {
            name: hook.name.clone(),
            phase: hook.phase.to_string(),
            result: HookResult::NotStarted { cause },
            milliseconds: 0,
            output: Vec::new(),
        }
    }

    /// Returns whether a shell was open.
    pub fn break_at(&self, name: &str) -> bool {
        if self.budget().length().is_some() && self.options.wants_shell() {
            log::warn!("the deadline leaves no time for the shell of rd.break={name}");
            return false;
        }
        self.has_hooks() && self.host.break_at(name, &self.options)
    }

    pub fn elapsed(&self) -> Duration {
        self.host.now().saturating_sub(self.started)
    }

    pub fn end_phase(&mut self, name: &str) {
        let started =
            std::mem::replace(&mut self.phase_started, self.host.now()).as_millis() as u64;
        let milliseconds = self.phase_started.as_millis() as u64 - started;
        log::debug!("{name}: {milliseconds} ms");
        let name = name.to_owned();
        self.report.phases.push(Timing { name, started: Some(started), milliseconds });
    }

    /// Adds what the teardown has done to the report.
    pub fn fill_in(&mut self) {
        self.teardown.note_lost_writes(&self.host.lost_writes());
        self.teardown.fill_in(&mut self.report);
    }
}
