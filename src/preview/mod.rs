//! `pivotdown plan`: what the stage's planner would do on the running system, as data.

mod concerns;
mod dot;
mod frozen;
mod groups;
pub mod hooks;
mod order;
mod tables;

pub use dot::dot;
pub use groups::Groups;
pub use order::PlannedStep;
pub use tables::{order_table, tree_table};

use crate::options::Options;
use crate::shutdown_root::Request;
use crate::storage::probe::{self, processes};
use crate::storage::{
    Backing, Dependency, DeviceNumber, Graph, Item, NodeId, ResourceKind, Snapshot, holders_first,
};
use crate::text::show;
use anyhow::{Context, Result};
use hooks::Hooks;
use serde::Serialize;
use std::collections::HashSet;
use std::time::Duration;

const IMAGE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Default, Serialize)]
pub struct Preview {
    /// Why a pivot is wanted; `None` if it is not.
    pub pivot: Option<String>,
    /// Each comes after those that it is `on`. Its id is its index here.
    pub resources: Vec<Entry>,
    pub order: Vec<PlannedStep>,
    /// What could not be looked at.
    pub unseen: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Entry {
    pub id: usize,
    pub kind: ResourceKind,
    pub name: String,
    /// Of a mount.
    pub fstype: Option<String>,
    /// A mount of nothing that outlives the power.
    pub in_memory: bool,
    /// What its data lives in.
    pub on: Vec<usize>,
    /// What else must wait for it: the mount that it is mounted on, a mount that it has open.
    pub holds: Vec<usize>,
    /// The step that releases it.
    pub step: Option<usize>,
    pub concern: Option<String>,
}

/// Touches no mounted file system but those that hold the options, the hooks and the image.
pub fn of_running_system() -> Result<Preview> {
    let request = Request::default();
    let options = Options::load(request.root());
    let mut snapshot = probe::storage().context("cannot read the mount table")?;
    add_survivors(&mut snapshot);
    let mut unseen = Vec::new();
    let frozen = if nix::unistd::geteuid().is_root() {
        frozen::find(&snapshot).unwrap_or_else(|| {
            unseen.push("which file systems are frozen: a disk does not answer".to_owned());
            HashSet::new()
        })
    } else {
        unseen.push("what the processes of other users hold: that takes root".to_owned());
        unseen.push("which file systems are frozen: that takes root".to_owned());
        HashSet::new()
    };
    let pivot = request.decide(&options).why_wanted().map(String::from);
    let hooks = Hooks::list(&request, &options, pivot.is_some().then_some(IMAGE_TIMEOUT));
    unseen.extend(hooks.unseen.clone());
    let preview = Preview::new(snapshot, pivot.is_some(), &hooks, &frozen, &options);
    Ok(Preview { pivot, unseen, ..preview })
}

/// The init kills every other process before the stage starts.
fn add_survivors(snapshot: &mut Snapshot) {
    let mut statuses = processes::list();
    let all = processes::inspect(&statuses, snapshot, false, &|| {});
    let survives = all.iter().filter(|process| process.spared || process.role.is_some());
    let survivors: HashSet<i32> = survives.map(|process| process.pid).collect();
    statuses.retain(|status| survivors.contains(&status.pid));
    snapshot.processes = processes::inspect(&statuses, snapshot, true, &|| {}).into();
}

impl Preview {
    fn new(
        snapshot: Snapshot,
        has_pivot: bool,
        hooks: &Hooks,
        frozen: &HashSet<DeviceNumber>,
        options: &Options,
    ) -> Self {
        let (graph, planned_steps) = match has_pivot {
            true => order::replay(snapshot, hooks),
            false => order::replay_without_pivot(snapshot, hooks),
        };
        let nodes = shown_nodes(&graph, &planned_steps);
        let mut ids = graph.per_node(None);
        nodes.iter().enumerate().for_each(|(id, &node)| ids[node] = Some(id));
        let id_of = |node| ids[shown_as(&graph, node)];
        let concerns = concerns::Concerns::new(&graph, frozen, options);
        let entry = |(id, &node): (usize, &NodeId)| {
            let resource = graph.resource(node);
            let on: Vec<usize> = beneath(&graph, node).filter_map(id_of).collect();
            let others = graph.nodes[node].holds.iter().filter(|edge| !edge.kind.carries_data());
            let mut holds: Vec<usize> = others.filter_map(|edge| id_of(edge.node)).collect();
            holds.sort_unstable();
            holds.dedup();
            Entry {
                id,
                kind: resource.kind,
                name: resource.name,
                fstype: match graph.nodes[node].item {
                    Item::Mount(index) => Some(show(&graph.snapshot.mounts[index].fstype)),
                    _ => None,
                },
                in_memory: graph.backing(node) == Some(Backing::Memory),
                on: on.into_iter().filter(|&lower| lower < id).collect(),
                holds,
                step: None,
                concern: concerns.of(node),
            }
        };
        let mut resources: Vec<Entry> = nodes.iter().enumerate().map(entry).collect();
        let with_id = |PlannedStep { step, action, resource, hook }: PlannedStep<NodeId>| {
            PlannedStep { step, action, resource: resource.and_then(id_of), hook }
        };
        let order: Vec<PlannedStep> = planned_steps.into_iter().map(with_id).collect();
        for planned in &order {
            if let Some(id) = planned.resource.filter(|_| planned.action.releases()) {
                resources[id].step = Some(planned.step);
            }
        }
        Self { resources, order, ..Self::default() }
    }
}

/// A file system is shown as the mount that best reaches it.
fn shown_as(graph: &Graph, node: NodeId) -> NodeId {
    match graph.nodes[node].item {
        Item::Filesystem(index) => graph.mount_nodes[index].unwrap_or(node),
        _ => node,
    }
}

/// What the data of `node` lives in. For a mount, that is what its file system lives in.
fn beneath(graph: &Graph, node: NodeId) -> impl Iterator<Item = NodeId> {
    graph.lower(graph.filesystem_of(node).unwrap_or(node))
}

/// All that is acted on and all that it lies on, by height and then in the kernel's order.
fn shown_nodes(graph: &Graph, order: &[PlannedStep<NodeId>]) -> Vec<NodeId> {
    let shown = graph.below(order.iter().filter_map(|planned| planned.resource), |_| true);
    let mut heights = graph.per_node(0_usize);
    for node in holders_first(graph, Dependency::carries_data).into_iter().rev() {
        // Two apart, so that what lies on a file system comes after the mount that it is shown as.
        let rise = if matches!(graph.nodes[node].item, Item::Mount(_)) { 1 } else { 2 };
        heights[node] = graph.lower(node).map(|lower| heights[lower] + rise).max().unwrap_or(0);
    }
    let mut nodes: Vec<NodeId> =
        graph.ids().filter(|&node| shown[node] && shown_as(graph, node) == node).collect();
    nodes.sort_by_key(|&node| heights[node]);
    nodes
}

#[cfg(test)]
mod tests;
