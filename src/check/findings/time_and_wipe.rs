//! How long the next shutdown can take, and what it will leave in RAM.

use super::{Findings, spell};
use crate::budget::{Budget, Part};
use crate::check::facts::Facts;
use crate::check::remedies::{quote, set_option};
use crate::check::{Level, time};
use std::time::Duration;

const MAX_UNITS: usize = 8;
/// systemd's default is 90 s, and 120 s for a user's manager.
const MAX_USUAL_TIMEOUT: Duration = Duration::from_secs(120);

impl Findings<'_> {
    pub(super) fn duration(&mut self) {
        let Facts { loaded, stop_limits, hooks, .. } = self.facts;
        let options = &loaded.options;
        let units = stop_limits.iter().flat_map(|limits| &limits.units);
        let slow = units.filter(|(_, timeout)| timeout.is_none_or(|it| it > MAX_USUAL_TIMEOUT));
        let is_cut = |timeout: Option<Duration>| {
            options.deadline.is_none_or(|deadline| timeout.is_none_or(|it| it >= deadline))
        };
        for (unit, timeout) in slow.filter(|it| is_cut(it.1)).take(MAX_UNITS) {
            let text =
                format!("{unit} may take {} to stop", timeout.map_or("for ever".into(), spell));
            match options.deadline {
                Some(_) => self.add(Level::Warning, "time", text + ", and would be killed", ""),
                None => self.add(
                    Level::Warning,
                    "time",
                    text,
                    &format!("systemctl edit {}", quote(unit)),
                ),
            }
        }
        if let Some(deadline) = options.deadline {
            return self.deadline(deadline);
        }
        let Some(limits) = stop_limits else {
            return self.ok("time", "the init sets no limit on its services that we can read");
        };
        let parts = time::parts(limits, hooks, options);
        let Some(sum) = parts.iter().map(|(_, time)| *time).sum::<Option<Duration>>() else {
            let text = "there is no limit to how long a shutdown can take";
            return self.add(Level::Warning, "time", text, &set_option("deadline", "10min"));
        };
        let parts = Vec::from_iter(
            parts.iter().map(|(name, time)| format!("{name} {}", spell(time.unwrap_or_default()))),
        );
        let rest = if self.has_engine() { "" } else { ", unless systemd-shutdown hangs" };
        let minutes = sum.as_secs().div_ceil(60);
        self.ok("time", format!("at most {minutes}min ({}){rest}", parts.join(", ")));
    }

    fn deadline(&mut self, length: Duration) {
        let Facts { loaded, stop_limits, hooks, .. } = self.facts;
        self.ok("time", format!("at most {} (rd.shutdown.deadline)", spell(length)));
        let budget = Budget::new(Duration::ZERO, length);
        for text in time::cut_short(length, stop_limits.as_ref(), hooks, &loaded.options) {
            match budget.is_emergency() {
                true => self.add(
                    Level::Warning,
                    "time",
                    format!("each shutdown is {text}"),
                    &set_option("deadline", "30s"),
                ),
                false => self.ok("time", text),
            }
        }
        let delay = stop_limits.as_ref().map_or(Duration::ZERO, |limits| limits.delay);
        if !budget.is_emergency() && delay >= budget.time_for(Part::Services, Duration::ZERO) {
            let text = format!(
                "logind may wait {} for inhibitors (InhibitDelayMaxSec=), which only `pivotdown shutdown` can cut short",
                spell(delay)
            );
            self.add(Level::Warning, "time", text, "");
        }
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
