//! What was observed: how each step ended, which resources there were, and what lost data.

use super::jobs::Job;
use super::machine::{Failure, Outcome};
use crate::gate::{Permit, Reason};
use crate::report::{KernelWait, Report};
use crate::storage::{
    Dependency, DeviceNumber, Graph, Item, NodeId, Operation, Resource, ResourceKey, StepKey,
    StepKind,
};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

/// What the engine and the stage know of failed writes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Losses {
    /// What has reported a write error.
    lost: HashSet<ResourceKey>,
    /// The devices, with their kernel names, that were cut off with nothing unwritten. The write of
    /// an unmount's clean mark fails there, which loses nothing.
    harmless: Vec<(DeviceNumber, String)>,
}

#[derive(Default)]
pub struct Outcomes {
    /// How each step last ended.
    ends: HashMap<StepKey, Outcome>,
    losses: Losses,
    /// Every resource that there was to release, numbered in the order of first sight.
    seen: HashMap<ResourceKey, (usize, Resource)>,
    problems: Vec<String>,
    /// Each thing that was given up, with the gate's reason.
    given_up: Vec<String>,
    waits: Vec<KernelWait>,
    /// The LUKS2 volumes that were seen on a self-encrypting drive.
    opal_volumes: BTreeSet<String>,
}

impl Outcomes {
    pub fn new(losses: Losses) -> Self {
        Self { losses, ..Self::default() }
    }

    pub fn of(&self, key: ResourceKey, kind: StepKind) -> Option<&Outcome> {
        self.ends.get(&StepKey { resource: key, kind })
    }

    pub fn losses(&self) -> &Losses {
        &self.losses
    }

    pub fn has_lost_any(&self) -> bool {
        !self.losses.lost.is_empty()
    }

    pub fn has_lost(&self, key: &ResourceKey) -> bool {
        self.losses.lost.contains(key)
    }

    /// Whether it was cut off with nothing unwritten.
    pub fn is_harmless(&self, device: DeviceNumber) -> bool {
        self.losses.harmless.iter().any(|(number, _)| *number == device)
    }

    pub fn is_on_harmless_device(&self, job: &Job) -> bool {
        let mut devices = job.io_path().devices.iter().filter_map(|&it| job.plan.graph.device(it));
        !self.losses.harmless.is_empty() && devices.any(|device| self.is_harmless(device.number))
    }

    pub fn on_device_given_up(&mut self, graph: &Graph, node: NodeId, permit: Permit) {
        let name = graph.resource(node).to_string();
        say_given_up(&format!("{name}, which is cut off"), permit);
        self.add_given_up(&name, permit);
        if !permit.may_lose() {
            let is_above = graph.holders().above([node], Dependency::carries_data);
            let above = graph.devices().filter(|&(node, _)| is_above[node]);
            self.losses.harmless.extend(above.map(|(_, it)| (it.number, it.name.clone())));
        }
    }

    fn add_given_up(&mut self, name: &str, permit: Permit) {
        let line = format!("{name}: {permit}");
        if !self.given_up.contains(&line) {
            self.given_up.push(line);
        }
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
            _ if job.timed_out.is_some_and(|(_, permit)| !permit.may_lose()) => None,
            (Err(Failure::Lost(_)), _) if self.is_on_harmless_device(job) => None,
            (Err(Failure::Lost(cause)), _) => Some(cause.as_str()),
            // The mount has left the table, so no forced unmount will tell of it.
            (Err(Failure::Other(_)), Operation::Unmount(..))
                if job.timed_out.is_some() && job.io_path().has_server() =>
            {
                Some("its server did not answer")
            }
            (Ok(()), Operation::ForceUnmount { permit, .. }) if permit.may_lose() => {
                Some("its server did not answer, and was cut off")
            }
            _ => None,
        };
        if let (Some(_), Operation::Resume(_, permit)) = (loss, &job.step().operation) {
            self.add_given_up(&job.name(), *permit);
        }
        if let Some(cause) = loss.filter(|_| self.losses.lost.insert(step_key.resource.clone())) {
            self.add_problem(format!("{}: {cause}; its data may be lost", job.name()));
        }
        // Keep the timeout as the reported cause: a later "worker died" is the result of our SIGKILL.
        if outcome.is_ok() || job.timed_out.is_none() {
            self.ends.insert(step_key, outcome);
        }
    }

    /// The kernel has logged `lines`. They add nothing if a step has reported a loss already.
    pub fn on_lost_writes(&mut self, lines: &[String]) {
        // jbd2 names a journal by its device and its inode: `dm-2-8`.
        let names = |line: &str, device: &str| {
            let mut words = line.split(|it: char| !it.is_alphanumeric() && it != '-');
            words.any(|word| word == device || word.strip_suffix("-8") == Some(device))
        };
        let is_loss =
            |line: &&String| !self.losses.harmless.iter().any(|(_, name)| names(line, name));
        if let Some(line) = lines.iter().find(is_loss).filter(|_| !self.has_lost_any()) {
            self.losses.lost.insert(ResourceKey::AllFilesystems);
            self.add_problem(format!("a write failed, and data may be lost: {line}"));
        }
    }

    pub fn on_timed_out(&mut self, job: &Job, silence: Duration, permit: Permit) {
        let cause = format!("no answer for {} s", silence.as_secs());
        self.ends.insert(job.step_key(), Err(Failure::Other(cause)));
        if !job.is_remedy() {
            self.add_given_up(&job.name(), permit);
        }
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
        report.given_up.append(&mut self.given_up);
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

pub fn say_given_up(what: &str, permit: Permit) {
    match permit.reason() {
        Reason::NothingUnwritten => log::info!("not waiting for {what}: {permit}"),
        _ => log::warn!("no answer from {what}: {permit}"),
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
