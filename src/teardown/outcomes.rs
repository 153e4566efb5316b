//! What was observed: how each step ended, which resources there were, and what lost data.

use super::jobs::Job;
use super::machine::{Failure, Outcome};
use crate::report::{KernelWait, Report};
use crate::storage::{Graph, Item, NodeId, Operation, Resource, ResourceKey, StepKey, StepKind};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

#[derive(Default)]
pub struct Outcomes {
    /// How each step last ended.
    ends: HashMap<StepKey, Outcome>,
    /// What has reported a write error.
    lost: HashSet<ResourceKey>,
    /// Every resource that there was to release, numbered in the order of first sight.
    seen: HashMap<ResourceKey, (usize, Resource)>,
    problems: Vec<String>,
    waits: Vec<KernelWait>,
    /// The LUKS2 volumes that were seen on a self-encrypting drive.
    opal_volumes: BTreeSet<String>,
}

impl Outcomes {
    pub fn new(lost: HashSet<ResourceKey>) -> Self {
        Self { lost, ..Self::default() }
    }

    pub fn of(&self, key: ResourceKey, kind: StepKind) -> Option<&Outcome> {
        self.ends.get(&StepKey { resource: key, kind })
    }

    pub fn lost(&self) -> &HashSet<ResourceKey> {
        &self.lost
    }

    pub fn on_finished(&mut self, job: &Job, outcome: Outcome) {
        let step_key = job.step_key();
        log::debug!(
            "{:?} {}: {}",
            step_key.kind,
            job.name(),
            outcome.as_ref().err().map_or("done", Failure::cause)
        );
        let loss = match (&outcome, &job.step().operation) {
            (Err(Failure::Lost(cause)), _) => Some(cause.as_str()),
            (Ok(()), Operation::ForceUnmount { .. }) => {
                Some("its server did not answer, and was cut off")
            }
            _ => None,
        };
        if let Some(cause) = loss.filter(|_| self.lost.insert(step_key.resource.clone())) {
            self.add_problem(format!("{}: {cause}; its data may be lost", job.name()));
        }
        // Keep the timeout as the reported cause: a later "worker died" is the result of our SIGKILL.
        if outcome.is_ok() || job.timed_out.is_none() {
            self.ends.insert(step_key, outcome);
        }
    }

    /// The kernel has logged `line`. It adds nothing if a step has reported a loss already.
    pub fn on_lost_write(&mut self, line: &str) {
        if self.lost.is_empty() {
            self.lost.insert(ResourceKey::AllFilesystems);
            self.add_problem(format!("a write failed, and data may be lost: {line}"));
        }
    }

    pub fn on_timed_out(&mut self, job: &Job, silence: Duration) {
        let cause = format!("no answer for {} s", silence.as_secs());
        self.ends.insert(job.step_key(), Err(Failure::Other(cause)));
    }

    pub fn note_resources(&mut self, graph: &Graph) {
        for node in releasable(graph) {
            let number = self.seen.len();
            self.seen.entry(graph.key(node)).or_insert_with(|| (number, graph.resource(node)));
        }
        let on_opal = graph.devices().filter(|(_, device)| device.is_opal());
        self.opal_volumes.extend(on_opal.map(|(node, _)| graph.resource(node).to_string()));
    }

    /// Keeps the first stack of each name.
    pub fn add_wait(&mut self, name: String, stack: Vec<String>) {
        const MAX_WAITS: usize = 32;
        let is_new = self.waits.iter().all(|wait| wait.name != name);
        if is_new && !stack.is_empty() && self.waits.len() < MAX_WAITS {
            log::debug!("{name} waits in {}", stack.join(" < "));
            self.waits.push(KernelWait { name, stack });
        }
    }

    pub fn move_notes_to(&mut self, report: &mut Report) {
        self.waits.retain(|wait| report.waits.iter().all(|known| known.name != wait.name));
        report.waits.append(&mut self.waits);
        // Removing the mapping neither locks the range nor drops the key that cryptsetup has left
        // with the kernel (IOC_OPAL_SAVE). No emulated drive has OPAL, so we send none a command.
        for volume in std::mem::take(&mut self.opal_volumes) {
            let kept =
                format!("{volume} is on OPAL: its key is not wiped, and the drive stays unlocked");
            if !report.kept_keys.contains(&kept) {
                report.kept_keys.push(kept);
            }
        }
    }

    /// The resources that were seen and are not `present`, in the order of first sight.
    pub fn take_released(
        &mut self,
        present: &HashSet<ResourceKey>,
    ) -> impl Iterator<Item = Resource> {
        let (kept, gone): (_, HashMap<_, _>) =
            self.seen.drain().partition(|it| present.contains(&it.0));
        self.seen = kept;
        let mut gone: Vec<_> = gone.into_values().collect();
        gone.sort_unstable_by_key(|&(number, _)| number);
        gone.into_iter().map(|(_, resource)| resource)
    }

    pub fn add_problem(&mut self, problem: String) {
        if !self.problems.contains(&problem) {
            log::warn!("{problem}");
            self.problems.push(problem);
        }
    }

    pub fn take_problems(&mut self) -> Vec<String> {
        std::mem::take(&mut self.problems)
    }
}

/// The nodes that a teardown is there to take away.
pub fn releasable(graph: &Graph) -> impl Iterator<Item = NodeId> {
    graph.ids().filter(|&node| {
        !graph.nodes[node].kept
            && match graph.nodes[node].item {
                Item::Mount(_) | Item::HiddenSuperblock(_) | Item::Swap(_) => true,
                Item::Device(index) => graph.snapshot.devices[index].is_assembled(),
                Item::Filesystem(_) | Item::Process(_) | Item::AllFilesystems => false,
            }
    })
}
