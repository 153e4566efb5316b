//! Turns the graph, and what earlier rounds taught, into steps. No I/O.

mod release;
mod seal;
mod untangle;

use super::{Backing, DeviceNumber, Graph, Hold, Item, Key, Operation, Step, Task, Verb, cycles};
use serde::{Deserialize, Serialize};
use std::collections::HashSet;
use std::sync::Arc;

/// How far a round goes. Up to `Everything`, each goal includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    /// Resume, thaw and sync; release nothing.
    Unstick,
    /// Mounts, swap and loop devices, with whatever lies between them.
    Mounts,
    Multipath,
    Dm,
    Everything,
    /// Make read-only what is left, and keep it usable.
    ReadOnly,
    /// Give up releasing, and make safe what is left.
    Seal,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    #[default]
    Plain,
    /// Something is stuck: make the file systems that wait for it read-only meanwhile.
    Protect,
    /// A hold that we cannot see remains: end every process that serves no storage.
    Strays,
}

/// What earlier rounds taught.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Experience {
    /// Steps that are not to be run again.
    pub spent: HashSet<Task>,
    /// Resources whose step is slow, or failed.
    pub troubled: HashSet<Key>,
    /// Resources whose step made no progress for its whole time limit.
    pub dead: HashSet<Key>,
    /// The disks below those.
    pub suspect_disks: HashSet<DeviceNumber>,
    #[serde(skip)]
    pub effort: Effort,
}

#[derive(Debug)]
pub struct Plan {
    /// Without circles.
    pub graph: Graph,
    pub steps: Vec<Step>,
    early_ends: Vec<(usize, usize)>,
}

impl Plan {
    pub fn new(mut graph: Graph, goal: Goal, experience: &Experience) -> Self {
        let knots = untangle::untangle(&mut graph, goal, experience);
        let mut steps = Steps::new(&graph, experience);
        match goal {
            Goal::ReadOnly => seal::read_only(&mut steps),
            Goal::Seal => seal::plan(&mut steps),
            _ => release::plan(&mut steps, goal, &knots),
        }
        let steps = steps.list;
        Self { graph, steps, early_ends: knots.early_ends }
    }

    pub fn task(&self, step: usize) -> Task {
        let step = &self.steps[step];
        Task { key: self.graph.key(step.node), verb: step.verb }
    }

    /// What stays in use while `step` runs, though its own resource has left the kernel's tables.
    pub fn pinned_by(&self, step: usize) -> Vec<Key> {
        let graph = &self.graph;
        let follow = |hold| matches!(hold, Hold::Uses | Hold::ServedBy);
        let mut below = graph.below([self.steps[step].node], follow);
        for &(server, served) in &self.early_ends {
            below[server] |= below[served];
        }
        (0..below.len()).filter(|&node| below[node]).map(|node| graph.key(node)).collect()
    }
}

/// A plan in the making.
struct Steps<'a> {
    graph: &'a Graph,
    experience: &'a Experience,
    list: Vec<Step>,
    /// For each node, the disks that its I/O ends on.
    disks: Vec<Arc<[usize]>>,
    /// For each mount, whether the walk to it passes through a network or FUSE mount.
    is_behind_server: Vec<bool>,
}

impl<'a> Steps<'a> {
    fn new(graph: &'a Graph, experience: &'a Experience) -> Self {
        let is_disk = |node| graph.device(node).is_some_and(|device| device.lower.is_empty());
        let mut is_behind_server = vec![false; graph.snapshot.mounts.len()];
        for &index in &graph.tree.top_down {
            is_behind_server[index] = graph.tree.parent[index].is_some_and(|parent| {
                is_behind_server[parent] || Backing::of(&graph.snapshot.mounts[parent]).has_server()
            });
        }
        let disks = gather_below(graph, is_disk);
        Self { graph, experience, list: Vec::new(), disks, is_behind_server }
    }

    fn add(&mut self, node: usize, verb: Verb, operation: Operation) -> usize {
        // A walk that hangs on a server must not cast doubt on a healthy disk.
        let disks = match self.graph.nodes[node].item {
            Item::Mount(index) if self.is_behind_server[index] => Arc::from([]),
            _ => self.disks[node].clone(),
        };
        self.list.push(Step { node, verb, operation, needs: Vec::new(), after: Vec::new(), disks });
        self.list.len() - 1
    }

    fn add_unless_spent(&mut self, node: usize, verb: Verb, operation: Operation) -> Option<usize> {
        let task = Task { key: self.graph.key(node), verb };
        (!self.experience.spent.contains(&task)).then(|| self.add(node, verb, operation))
    }

    fn is_dead(&self, node: usize) -> bool {
        self.experience.dead.contains(&self.graph.key(node))
    }
}

/// For each node, the `wanted` ones among itself and those that its data passes through.
fn gather_below(graph: &Graph, wanted: impl Fn(usize) -> bool) -> Vec<Arc<[usize]>> {
    let mut found: Vec<Arc<[usize]>> = vec![Arc::from([]); graph.nodes.len()];
    for node in cycles::holders_first(graph, Hold::carries_data).into_iter().rev() {
        let mut lower = graph.nodes[node]
            .holds
            .iter()
            .filter(|edge| edge.1.carries_data())
            .map(|edge| &found[edge.0]);
        let own = wanted(node).then_some(node);
        found[node] = match (own, lower.clone().nth(1)) {
            (None, None) => lower.next().unwrap_or(&found[node]).clone(),
            _ => {
                let mut all: Vec<usize> =
                    lower.flat_map(|set| set.iter().copied()).chain(own).collect();
                all.sort_unstable();
                all.dedup();
                all.into()
            }
        };
    }
    found
}
