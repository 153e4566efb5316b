//! What is known of a shutdown before the engine or the stage: the request, the services, the restore.

use super::data::Request;
use super::stored::Verdict;
use serde::{Deserialize, Serialize};

/// Each `started` is in milliseconds since the boot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeline {
    pub request: Option<Request>,
    pub restore: Option<Span>,
    /// From systemd's journal.
    pub services: Option<Services>,
    /// What pstore has kept of a crash, or of a hang in reboot(2).
    pub pstore: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Span {
    pub started: u64,
    pub milliseconds: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Services {
    /// From the request to systemd's last message.
    #[serde(flatten)]
    pub span: Span,
    /// Those that did not stop well, and then the slowest.
    pub units: Vec<UnitStop>,
    /// The last target of the shutdown that was reached.
    pub reached: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UnitStop {
    pub name: String,
    #[serde(flatten)]
    pub span: Span,
    pub result: StopResult,
    /// What the journal blames within it: a user's unit, or a process that had to be killed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub culprits: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StopResult {
    Stopped,
    Failed,
    /// It was still stopping at the journal's end.
    Unfinished,
    /// systemd has sent it SIGKILL, after its `TimeoutStopSec=`.
    TimedOut,
    /// It was still stopping when the deadline ended the wait.
    Killed,
}

impl Span {
    pub fn between(started: u64, ended: u64) -> Self {
        Self { started, milliseconds: ended.saturating_sub(started) }
    }

    pub fn ended(self) -> u64 {
        self.started.saturating_add(self.milliseconds)
    }
}

impl UnitStop {
    /// To follow what is said of it: `, held up by sync.service`.
    pub fn blame(&self) -> String {
        match &self.culprits[..] {
            [] => String::new(),
            culprits => format!(", held up by {}", culprits.join(" and ")),
        }
    }
}

impl Timeline {
    /// For a shutdown with no report, if the journal has seen every unit to its end.
    pub(super) fn verdict(&self) -> Option<Verdict> {
        let services = self.services.as_ref()?;
        let is_unfinished = |unit: &UnitStop| unit.result == StopResult::Unfinished;
        let has_ended = services.reached.is_some() || !services.units.iter().any(is_unfinished);
        if self.problems().is_empty() {
            has_ended.then_some(Verdict::Clean)
        } else {
            Some(Verdict::Troubled)
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// When the shutdown is first known to have been under way.
    pub fn started(&self) -> Option<u64> {
        let request = self.request.as_ref().map(|request| request.started);
        request.or(self.restore.map(|restore| restore.started))
    }

    pub fn units(&self) -> &[UnitStop] {
        self.services.as_ref().map_or(&[], |services| &services.units)
    }

    /// Our own record of the request says more than the journal's.
    pub(super) fn add(&mut self, (request, services): (Request, Services)) {
        self.request.get_or_insert(request);
        self.services = Some(services);
    }

    /// What makes a shutdown `troubled`, one sentence each. Many a service fails as it stops, and
    /// delays nothing by that.
    pub fn problems(&self) -> Vec<String> {
        let of_unit = |unit: &UnitStop| match unit.result {
            StopResult::TimedOut => Some(format!("{} timed out{}", unit.name, unit.blame())),
            StopResult::Killed => {
                Some(format!("{} was killed at the deadline{}", unit.name, unit.blame()))
            }
            _ => None,
        };
        self.units().iter().filter_map(of_unit).chain(self.pstore.iter().cloned()).collect()
    }
}
