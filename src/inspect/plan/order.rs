//! Plays the stage's rounds through on one snapshot, as if every step succeeded.

use crate::hooks::Phase;
use crate::inspect::hooks::Hooks;
use crate::storage::{Experience, Goal, Graph, Keep, Operation, Plan, Snapshot, Step, Task};
use crate::teardown::{Order, PLACES};
use serde::Serialize;
use std::collections::HashSet;
use std::fmt;

#[derive(Debug, Serialize)]
pub struct Act {
    /// From 1. An act waits only for those with a lower step, and only if they hold its resource.
    pub step: usize,
    pub action: Action,
    pub resource: Option<usize>,
    pub hook: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    Unstick,
    Sync,
    MoveAside,
    MakeReadOnly,
    End,
    Swapoff,
    Unmount,
    Remove,
    SystemShutdownHook,
    PreShutdownHook,
    ShutdownHook,
    LastHook,
}

impl Action {
    fn of(operation: &Operation) -> Option<Self> {
        Some(match operation {
            Operation::Unstick(_) => Self::Unstick,
            Operation::Settle(_) => Self::Sync,
            Operation::Move { .. } => Self::MoveAside,
            Operation::Protect { .. } => Self::MakeReadOnly,
            Operation::End { .. } => Self::End,
            Operation::Swapoff(_) => Self::Swapoff,
            Operation::Unmount(_)
            | Operation::Detach(_)
            | Operation::ForceUnmount { .. }
            | Operation::Reclaim { .. } => Self::Unmount,
            Operation::Remove(device) if device.is_assembled() || device.in_bcache => Self::Remove,
            // A look at a plain disk, or a step that only passes the order on.
            _ => return None,
        })
    }

    pub fn releases(self) -> bool {
        matches!(self, Self::End | Self::Swapoff | Self::Unmount | Self::Remove)
    }
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unstick => "unstick",
            Self::Sync => "thaw and sync",
            Self::MoveAside => "move aside",
            Self::MakeReadOnly => "make read-only",
            Self::End => "end",
            Self::Swapoff => "swap off",
            Self::Unmount => "unmount",
            Self::Remove => "remove",
            Self::SystemShutdownHook => "system-shutdown hook",
            Self::PreShutdownHook => "pre-shutdown hook",
            Self::ShutdownHook => "shutdown hook",
            Self::LastHook => "last hook",
        })
    }
}

/// The graph without circles, and the acts, whose resources are its nodes.
pub fn replay(snapshot: Snapshot, hooks: &Hooks) -> (Graph, Vec<Act>) {
    let mut replay = Replay::default();
    hooks
        .of(Phase::SystemShutdown)
        .for_each(|hook| replay.add_hook(hook, Action::SystemShutdownHook));
    hooks.of(Phase::PreShutdown).for_each(|hook| replay.add_hook(hook, Action::PreShutdownHook));
    let mut graph = replay.add_round(snapshot, Goal::Mounts);
    let mut waiting = hooks.of(Phase::Shutdown).peekable();
    for (place, goal) in PLACES {
        while let Some(hook) = waiting.next_if(|hook| *hook < place) {
            replay.add_hook(hook, Action::ShutdownHook);
        }
        graph = replay.add_round(graph.snapshot, goal);
    }
    waiting.for_each(|hook| replay.add_hook(hook, Action::ShutdownHook));
    hooks.of(Phase::Last).for_each(|hook| replay.add_hook(hook, Action::LastHook));
    (graph, replay.acts)
}

#[derive(Default)]
struct Replay {
    acts: Vec<Act>,
    done: HashSet<Task>,
}

impl Replay {
    fn last_step(&self) -> usize {
        self.acts.last().map_or(0, |act| act.step)
    }

    fn add_hook(&mut self, hook: &str, action: Action) {
        // systemd's run all at once.
        let step = if action == Action::SystemShutdownHook { 1 } else { self.last_step() + 1 };
        self.acts.push(Act { step, action, resource: None, hook: Some(hook.to_owned()) });
    }

    fn add_round(&mut self, snapshot: Snapshot, goal: Goal) -> Graph {
        let plan = Plan::new(Graph::new(snapshot, Keep::Nothing), goal, &Experience::default());
        let first = self.acts.len();
        let start = self.last_step();
        let mut reached = vec![start; plan.steps.len()];
        for index in in_order(&plan.steps) {
            let step = &plan.steps[index];
            let earlier = step.needs.iter().chain(&step.after).map(|&earlier| reached[earlier]);
            reached[index] = earlier.max().unwrap_or(start);
            if let Some(action) = Action::of(&step.operation)
                && self.done.insert(plan.task(index))
            {
                reached[index] += 1;
                let resource = Some(step.node);
                self.acts.push(Act { step: reached[index], action, resource, hook: None });
            }
        }
        self.acts[first..].sort_by_key(|act| (act.step, act.action, act.resource));
        plan.graph
    }
}

/// The order in which the executor starts `steps` if each ends at once.
fn in_order(steps: &[Step]) -> impl Iterator<Item = usize> {
    let mut order = Order::new(steps);
    std::iter::from_fn(move || order.next().inspect(|&step| order.end(step, true)))
}
