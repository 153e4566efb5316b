//! How long the next shutdown can take, and what it will leave in RAM.

use super::{Findings, spell};
use crate::check::Level;
use crate::check::facts::Facts;
use crate::check::remedies::{quote, set_option};
use crate::gate::USUAL_GRACE;
use std::time::Duration;

const MAX_UNITS: usize = 8;

impl Findings<'_> {
    pub(super) fn duration(&mut self) {
        let Facts { loaded, stop_limits, hooks, .. } = self.facts;
        let options = &loaded.options;
        if let Some(deadline) = options.deadline {
            return self.ok("time", format!("at most {} (rd.shutdown.deadline)", spell(deadline)));
        }
        let slow_units = stop_limits.iter().flat_map(|limits| &limits.slow_units);
        for (unit, timeout) in slow_units.take(MAX_UNITS) {
            let text =
                format!("{unit} may take {} to stop", timeout.map_or("for ever".into(), spell));
            self.add(Level::Warning, "time", text, &format!("systemctl edit {}", quote(unit)));
        }
        let Some(limits) = stop_limits else {
            return self.ok("time", "the init sets no limit on its services that we can read");
        };
        let hooks = options.hook_timeout.map(|each| each * hooks.running.len() as u32);
        let storage =
            options.total_timeout.zip(options.data_timeout).map(|(total, data)| total + data);
        let parts = [
            ("services", limits.total),
            ("processes", Some(options.kill_timeout.unwrap_or(USUAL_GRACE))),
            ("storage", storage),
            ("hooks", hooks),
        ];
        let Some(sum) = parts.iter().map(|(_, time)| *time).sum::<Option<Duration>>() else {
            let text = "there is no limit to how long a shutdown can take";
            return self.add(Level::Warning, "time", text, &set_option("deadline", "10min"));
        };
        let parts = parts.map(|(name, time)| format!("{name} {}", spell(time.unwrap_or_default())));
        let rest = if self.has_engine() { "" } else { ", unless systemd-shutdown hangs" };
        let minutes = sum.as_secs().div_ceil(60);
        self.ok("time", format!("at most {minutes}min ({}){rest}", parts.join(", ")));
    }

    pub(super) fn wipe(&mut self, will_pivot: bool) {
        let facts = self.facts;
        if !facts.loaded.options.wipe {
            return self.ok("wipe", "off: the contents of files and processes will stay in RAM");
        }
        if !will_pivot && !self.has_engine() {
            let text = "will not run: that takes a pivot, or the engine";
            return self.add(Level::Failure, "wipe", text, "");
        }
        let stays = "the kernel's own memory, and what the shutdown itself still uses, will stay";
        let Some(time) = facts.wipe_time else {
            return self.ok("wipe", format!("will take a moment, with init_on_free=1; {stays}"));
        };
        self.ok("wipe", format!("will take about {} s; {stays}", time.as_secs() + 1));
        if facts.loaded.options.deadline.is_some_and(|deadline| time > deadline / 5) {
            self.add(Level::Warning, "wipe", "the deadline may cut it short", "");
        }
    }
}
