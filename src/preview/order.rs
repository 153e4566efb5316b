//! Simulates the stage's rounds on one snapshot, as if every step succeeded.

use crate::hooks::Phase;
use crate::preview::hooks::Hooks;
use crate::storage::{
    Dependency, Goal, Graph, Item, Keep, NodeId, Operation, Plan, Snapshot, Step, StepId, StepKey,
    holders_first,
};
use crate::teardown::{HOOK_POSITIONS, Order};
use index_vec::{IndexVec, index_vec};
use serde::Serialize;
use std::collections::{HashMap, HashSet};
use std::fmt;

/// `Resource` is the id of an entry, or while it is being worked out, a node of the graph.
#[derive(Debug, Serialize)]
pub struct PlannedStep<Resource = usize> {
    /// From 1. A step waits only for those with a lower number, and only if they hold its resource.
    pub step: usize,
    pub action: Activity,
    pub resource: Option<Resource>,
    pub hook: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Activity {
    #[serde(rename = "unstick")]
    Resume,
    Sync,
    #[serde(rename = "move-aside")]
    Move,
    #[serde(rename = "make-read-only")]
    RemountReadOnly,
    #[serde(rename = "end")]
    Kill,
    Swapoff,
    Unmount,
    Remove,
    SystemShutdownHook,
    PreShutdownHook,
    ShutdownHook,
    LastHook,
}

impl Activity {
    fn of(operation: &Operation) -> Option<Self> {
        Some(match operation {
            Operation::Resume(..) => Self::Resume,
            Operation::Sync { .. } => Self::Sync,
            Operation::Move { .. } => Self::Move,
            Operation::RemountReadOnly { .. } => Self::RemountReadOnly,
            Operation::Terminate { .. } | Operation::Kill(..) => Self::Kill,
            Operation::Swapoff(_) => Self::Swapoff,
            Operation::Unmount(..)
            | Operation::Detach(..)
            | Operation::ForceUnmount { .. }
            | Operation::MountByDevice { .. } => Self::Unmount,
            Operation::Remove { device, .. } if device.is_assembled() || device.in_bcache => {
                Self::Remove
            }
            // A look at a plain disk, or a step that only passes the order on.
            _ => return None,
        })
    }

    pub fn releases(self) -> bool {
        matches!(self, Self::Kill | Self::Swapoff | Self::Unmount | Self::Remove)
    }
}

impl fmt::Display for Activity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Resume => "resume",
            Self::Sync => "thaw and sync",
            Self::Move => "move",
            Self::RemountReadOnly => "remount read-only",
            Self::Kill => "kill",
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

/// The graph without cycles, and the steps, whose resources are its nodes.
pub fn replay(snapshot: Snapshot, hooks: &Hooks) -> (Graph, Vec<PlannedStep<NodeId>>) {
    // systemd-shutdown and the engine release what the root does not need before they pivot.
    let mut replay = Replay::new(Keep::RunningRoot);
    let graph = replay.add_round_of(snapshot, Goal::Everything, frees_something);
    let (before_pivot, first_graph) = (std::mem::take(&mut replay.planned_steps), &graph);
    let snapshot = graph.snapshot.clone();
    replay.keep = Keep::Nothing;
    let whole = Graph::new(snapshot.clone(), Keep::Nothing);
    let nodes: HashMap<_, _> = whole.ids().map(|node| (whole.key(node), node)).collect();
    let in_whole = |planned: PlannedStep<NodeId>| {
        let resource = Some(*nodes.get(&first_graph.key(planned.resource?))?);
        Some(PlannedStep { resource, ..planned })
    };
    replay.planned_steps = before_pivot.into_iter().filter_map(in_whole).collect();
    replay.add_system_hooks(hooks);
    hooks.of(Phase::PreShutdown).for_each(|hook| replay.add_hook(hook, Activity::PreShutdownHook));
    let mut graph = replay.add_round(snapshot, Goal::Mounts);
    let mut waiting = hooks.of(Phase::Shutdown).peekable();
    for (position, goal) in HOOK_POSITIONS {
        while let Some(hook) = waiting.next_if(|hook| *hook < position) {
            replay.add_hook(hook, Activity::ShutdownHook);
        }
        graph = replay.add_round(graph.snapshot, goal);
    }
    waiting.for_each(|hook| replay.add_hook(hook, Activity::ShutdownHook));
    hooks.of(Phase::Last).for_each(|hook| replay.add_hook(hook, Activity::LastHook));
    (graph, replay.planned_steps)
}

/// The same where the root stays mounted, and only systemd's hooks run.
pub fn replay_without_pivot(
    snapshot: Snapshot,
    hooks: &Hooks,
) -> (Graph, Vec<PlannedStep<NodeId>>) {
    let mut replay = Replay::new(Keep::RunningRoot);
    let graph = replay.add_round(snapshot, Goal::Everything);
    let graph = replay.add_round(graph.snapshot, Goal::ReadOnly);
    replay.add_system_hooks(hooks);
    (graph, replay.planned_steps)
}

struct Replay {
    keep: Keep,
    planned_steps: Vec<PlannedStep<NodeId>>,
    done: HashSet<StepKey>,
}

impl Replay {
    fn new(keep: Keep) -> Self {
        Self { keep, planned_steps: Vec::new(), done: HashSet::new() }
    }

    fn last_step(&self) -> usize {
        self.planned_steps.last().map_or(0, |planned| planned.step)
    }

    /// They run all at once.
    fn add_system_hooks(&mut self, hooks: &Hooks) {
        let (step, action) = (self.last_step() + 1, Activity::SystemShutdownHook);
        let planned =
            |hook: &str| PlannedStep { step, action, resource: None, hook: Some(hook.into()) };
        self.planned_steps.extend(hooks.of(Phase::SystemShutdown).map(planned));
    }

    fn add_hook(&mut self, hook: &str, action: Activity) {
        let step = self.last_step() + 1;
        self.planned_steps.push(PlannedStep {
            step,
            action,
            resource: None,
            hook: Some(hook.to_owned()),
        });
    }

    fn add_round(&mut self, snapshot: Snapshot, goal: Goal) -> Graph {
        self.add_round_of(snapshot, goal, |_, _, _| true)
    }

    fn add_round_of(
        &mut self,
        snapshot: Snapshot,
        goal: Goal,
        is_shown: fn(&Graph, NodeId, Activity) -> bool,
    ) -> Graph {
        let plan = Plan::rehearsed(Graph::new(snapshot, self.keep), goal);
        let first = self.planned_steps.len();
        let start = self.last_step();
        let mut reached: IndexVec<StepId, _> = index_vec![start; plan.steps.len()];
        for index in in_order(&plan.steps) {
            let step = &plan.steps[index];
            let earlier = step.needs.iter().chain(&step.after).map(|&earlier| reached[earlier]);
            reached[index] = earlier.max().unwrap_or(start);
            // The snapshot still has what an earlier round would have unmounted.
            let is_gone = goal == Goal::ReadOnly && !plan.graph.nodes[step.node].kept;
            let action = Activity::of(&step.operation)
                .filter(|&it| !is_gone && is_shown(&plan.graph, step.node, it));
            if let Some(action) = action.filter(|_| self.done.insert(plan.step_key(step))) {
                reached[index] += 1;
                let resource = Some(step.node);
                self.planned_steps.push(PlannedStep {
                    step: reached[index],
                    action,
                    resource,
                    hook: None,
                });
            }
        }
        release_from_the_top(&plan.graph, &mut self.planned_steps[first..]);
        self.planned_steps[first..]
            .sort_by_key(|planned| (planned.step, planned.action, planned.resource));
        plan.graph
    }
}

/// Not so the unmount of a file system that the running root goes on using.
fn frees_something(graph: &Graph, node: NodeId, action: Activity) -> bool {
    action.releases() && !graph.filesystem_of(node).is_some_and(|it| graph.nodes[it].kept)
}

/// A mount can leave the table while an overlay or a loop device still uses its file system. That is
/// released only after them, so that is when its unmount is shown.
fn release_from_the_top(graph: &Graph, planned_steps: &mut [PlannedStep<NodeId>]) {
    let releases = planned_steps.iter().enumerate().filter(|(_, it)| it.action.releases());
    let mut index_of = graph.per_node(None);
    for (index, node) in releases.filter_map(|(index, it)| Some((index, it.resource?))) {
        index_of[node] = Some(index);
    }
    let mut earliest = graph.per_node(0);
    for node in holders_first(graph, Dependency::carries_data) {
        let is_mount = matches!(graph.nodes[node].item, Item::Mount(_));
        let mut done = earliest[node];
        if let Some(index) = index_of[super::shown_as(graph, node)].filter(|_| !is_mount) {
            planned_steps[index].step = planned_steps[index].step.max(earliest[node] + 1);
            done = planned_steps[index].step;
        }
        graph.lower(node).for_each(|lower| earliest[lower] = earliest[lower].max(done));
    }
}

/// The order in which the executor starts `steps` if each ends at once.
fn in_order(steps: &IndexVec<StepId, Step>) -> impl Iterator<Item = StepId> + use<> {
    let mut order = Order::new(steps);
    std::iter::from_fn(move || order.next().inspect(|&step| order.end(step, true)))
}
