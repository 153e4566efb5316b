//! The clock of each device that is cut off, from when that began, and what is done when it runs out.

use super::jobs::Jobs;
use super::remedies::{self, Fate, Protection};
use super::written::Written;
use crate::gate::{Facts, Gate, Permit, Wait};
use crate::storage::{DeviceNumber, NodeId, Operation, Plan, ResourceKey, Step, StepKind};
use std::collections::{HashMap, HashSet};
use std::time::Duration;

/// A superblock update that has waited so long waits for the members that are cut off. By then a
/// queue check has also found the paths that it has shown to be dead.
const HELD_AFTER: Duration = Duration::from_secs(2);

struct Outage {
    since: Duration,
    /// The gate's last answer.
    verdict: Result<Permit, Option<Duration>>,
    /// Its requests are being failed, or it is left hanging.
    is_given_up: bool,
}

#[derive(Default)]
pub struct Outages {
    by_device: HashMap<DeviceNumber, Outage>,
    /// The arrays whose protection has begun, and whether their members have been marked.
    protected: HashMap<DeviceNumber, bool>,
    failed: HashSet<DeviceNumber>,
}

/// What is known at one tick.
pub struct Situation<'a> {
    pub now: Duration,
    pub gate: &'a Gate,
    /// The latest.
    pub plan: &'a Plan,
    pub jobs: &'a Jobs,
    pub written: &'a Written,
}

#[derive(Default)]
pub struct Actions {
    pub steps: Vec<Step>,
    pub given_up: Vec<(NodeId, Permit)>,
}

impl Outages {
    pub fn postpone(&mut self, by: Duration) {
        self.by_device.values_mut().for_each(|outage| outage.since += by);
    }

    /// For after a step of an array's protection has ended.
    pub fn on_members_failed(&mut self, array: DeviceNumber) {
        self.protected.insert(array, true);
    }

    /// At most how much longer `device` is waited for, if it is.
    pub fn time_left(&self, device: DeviceNumber) -> Option<Option<Duration>> {
        let outage = self.by_device.get(&device).filter(|it| !it.is_given_up)?;
        Some(outage.verdict.err().unwrap_or(Some(HELD_AFTER * 2)))
    }

    /// `cut_off` has every device that holds its requests back now. Only one that is `in_the_way` of
    /// a step is given up.
    pub fn tick(
        &mut self,
        situation: &Situation,
        cut_off: &[NodeId],
        in_the_way: &HashSet<DeviceNumber>,
    ) -> Actions {
        let graph = &situation.plan.graph;
        let numbers: HashMap<DeviceNumber, NodeId> =
            cut_off.iter().filter_map(|&node| Some((graph.device(node)?.number, node))).collect();
        self.by_device.retain(|device, _| numbers.contains_key(device));
        if numbers.is_empty() {
            self.protected.clear();
            return Actions::default();
        }
        let mut permits = HashMap::new();
        for (&device, &node) in &numbers {
            let new = Outage { since: situation.now, verdict: Err(None), is_given_up: false };
            let outage = self.by_device.entry(device).or_insert(new);
            if !outage.is_given_up {
                let stake = situation.written.stake_on_device(situation.plan, node);
                let lasted = situation.now.saturating_sub(outage.since);
                outage.verdict =
                    situation.gate.ask(Facts { stake, ..Facts::of(Wait::BlockDevice, lasted) });
            }
            permits.insert(node, outage.verdict.ok());
        }
        if permits.values().all(Option::is_none) {
            return Actions::default();
        }
        let remedies = remedies::plan(graph, &permits, &self.failed, |array| {
            self.protection(situation, array)
        });
        for array in remedies.steps.iter().filter_map(|step| graph.device(step.node)) {
            self.protected.insert(array.number, false);
        }
        let mut actions = Actions { steps: remedies.steps, given_up: Vec::new() };
        for (node, device) in graph.devices().filter(|(_, it)| in_the_way.contains(&it.number)) {
            let outage = self.by_device.get_mut(&device.number).filter(|it| !it.is_given_up);
            let Some((outage, &fate)) = outage.zip(remedies.fates.get(&node)) else { continue };
            let Some(permit) = outage.verdict.ok().filter(|_| fate != Fate::NotYet) else {
                continue;
            };
            outage.is_given_up = true;
            actions.given_up.push((node, permit));
            if fate == Fate::Fail {
                self.failed.insert(device.number);
                let operation = Operation::FailRequests(device.clone(), permit);
                actions.steps.push(Step::new(node, StepKind::FailRequests, operation));
            }
        }
        actions
    }

    fn protection(&self, situation: &Situation, array: DeviceNumber) -> Protection {
        let running = |kind| {
            let mut jobs = situation.jobs.values();
            jobs.find(|job| {
                job.step().kind == kind && job.step_key().resource == ResourceKey::Device(array)
            })
        };
        match (self.protected.get(&array), running(StepKind::HoldSuperblocks)) {
            (None, _) => Protection::NotBegun,
            (Some(true), _) => Protection::Done,
            (_, None) => Protection::Impossible,
            _ if running(StepKind::FailMembers).is_some_and(|job| job.timed_out.is_none()) => {
                Protection::UnderWay
            }
            _ if running(StepKind::FailMembers).is_some() => Protection::Impossible,
            (_, Some(hold)) if hold.started.is_some_and(|it| situation.now >= it + HELD_AFTER) => {
                Protection::Held
            }
            (_, Some(hold)) if hold.timed_out.is_some() => Protection::Impossible,
            _ => Protection::UnderWay,
        }
    }
}
