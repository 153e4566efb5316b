//! The report of a shutdown while it is being made: timed, handed over, told and kept.

use super::keeper::Link;
use crate::options::Options;
use crate::records;
use crate::report::{Keys, Phase, Report};
use crate::storage::Goal;
use crate::teardown::{Kernel, Memory, Teardown, wipe_keyring};
use std::fs;
use std::time::Instant;

/// What the engine leaves for the stage.
const HANDOVER: &str = "/run/pivotdown/engine.json";
const MOST_LINES: usize = 24;

pub struct Summary {
    pub report: Report,
    started: Instant,
    phase_started: Instant,
}

impl Summary {
    /// Goes on from where the engine stopped, if it ran.
    pub fn resume(link: &Link) -> (Self, Memory) {
        let started = Instant::now();
        // The two may be of different versions. Then each goes by itself.
        let handed = fs::read(HANDOVER).ok().and_then(|text| serde_json::from_slice(&text).ok());
        let (report, memory) =
            handed.unwrap_or_else(|| (Report::new(link.action()), Memory::default()));
        let mut summary = Self { report, started, phase_started: started };
        if link.is_second_try {
            summary
                .report
                .problems
                .push("the teardown crashed or hung, and was begun again".to_owned());
        }
        (summary, memory)
    }

    pub fn end_phase(&mut self, name: &str) {
        let milliseconds = self.phase_started.elapsed().as_millis() as u64;
        self.phase_started = Instant::now();
        log::debug!("{name}: {milliseconds} ms");
        self.report.phases.push(Phase { name: name.to_owned(), milliseconds });
    }

    pub fn hand_over(mut self, mut teardown: Teardown<Kernel>) {
        teardown.judge(&mut self.report);
        if let Ok(text) = serde_json::to_vec(&(self.report, teardown.into_memory())) {
            let _ = fs::create_dir_all("/run/pivotdown").and_then(|()| fs::write(HANDOVER, text));
        }
    }

    /// Makes safe what is left unless all `is_released`, tells the outcome, and keeps the report.
    /// `scope` names what a clean end has released.
    pub fn conclude(
        &mut self,
        teardown: &mut Teardown<Kernel>,
        is_released: bool,
        scope: &str,
        options: &Options,
        link: &Link,
    ) {
        if !is_released {
            teardown.reach(Goal::Seal);
        }
        teardown.judge(&mut self.report);
        self.report.action = link.action();
        match wipe_keyring() {
            0 => {}
            count => log::info!("{count} keys in the kernel keyring refuse to be destroyed"),
        }
        self.end_phase("keys");
        self.tell(scope, teardown.has_lost_data());
        records::keep(&self.report, options, &mut || link.pulse());
    }

    fn tell(&self, scope: &str, has_lost: bool) {
        let Report { action, left, keys, .. } = &self.report;
        left.iter().take(MOST_LINES).for_each(|leftover| log::error!("left {leftover}"));
        if *keys == Keys::Left {
            log::error!("a volume key is still in RAM");
        }
        let time = self.started.elapsed().as_millis();
        let wiped = if *keys == Keys::Wiped { "; the volume keys are wiped" } else { "" };
        match left.len() {
            0 if has_lost => {
                log::error!("released {scope} in {time} ms, but data may be lost; {action}")
            }
            0 => log::info!("released {scope} in {time} ms; {action}"),
            count => log::error!("{count} not released after {time} ms{wiped}; {action}"),
        }
    }
}
