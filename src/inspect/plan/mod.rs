//! The stage's own plan for the running system, as data.

mod concerns;
mod dot;
mod fold;
mod frozen;
mod order;
mod outline;

pub use dot::dot;
pub use fold::Folded;
pub use order::Act;
pub use outline::{order_table, tree_table};

use super::hooks::Hooks;
use crate::options::Options;
use crate::ramfs::decide::Request;
use crate::storage::probe::{self, processes};
use crate::storage::{Backing, DeviceNumber, Graph, Hold, Item, Snapshot, holders_first};
use crate::text::show;
use anyhow::{Context, Result};
use serde::Serialize;
use std::collections::HashSet;
use std::time::Duration;

const IMAGE_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Default, Serialize)]
pub struct Forecast {
    /// Why a pivot is wanted; `None` if it is not.
    pub pivot: Option<String>,
    /// Each comes after those that it is `on`. Its id is its place here.
    pub resources: Vec<Entry>,
    pub order: Vec<Act>,
    /// What could not be looked at.
    pub unseen: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Entry {
    pub id: usize,
    pub kind: String,
    pub name: String,
    /// Of a mount.
    pub fstype: Option<String>,
    /// A mount of nothing that outlives the power.
    pub in_memory: bool,
    /// What its data lives in.
    pub on: Vec<usize>,
    /// What else must wait for it: the mount that it stands on, a mount that it has open.
    pub holds: Vec<usize>,
    /// The step that releases it.
    pub step: Option<usize>,
    pub concern: Option<String>,
}

/// Touches no mounted file system but those that hold the options, the hooks and the image.
pub fn look() -> Result<Forecast> {
    let request = Request::default();
    let options = Options::load(request.root());
    let mut snapshot = probe::storage().context("cannot read the mount table")?;
    add_survivors(&mut snapshot);
    let mut unseen = Vec::new();
    let frozen = if super::is_root() {
        frozen::find(&snapshot).unwrap_or_else(|| {
            unseen.push("which file systems are frozen: a disk does not answer".to_owned());
            HashSet::new()
        })
    } else {
        unseen.push("what the processes of other users hold: that takes root".to_owned());
        unseen.push("which file systems are frozen: that takes root".to_owned());
        HashSet::new()
    };
    let pivot = request.why_wanted();
    let hooks = Hooks::list(&request, &options, pivot.is_some().then_some(IMAGE_PATIENCE));
    unseen.extend(hooks.unseen.clone());
    let forecast = Forecast::new(snapshot, &hooks, &frozen, &options);
    Ok(Forecast { pivot, unseen, ..forecast })
}

/// The init ends every other process before the stage starts.
fn add_survivors(snapshot: &mut Snapshot) {
    let mut statuses = processes::list();
    let all = processes::inspect(&statuses, snapshot, false, &|| {});
    let survives = all.iter().filter(|process| process.spared || process.duty.is_some());
    let survivors: HashSet<i32> = survives.map(|process| process.pid).collect();
    statuses.retain(|status| survivors.contains(&status.pid));
    snapshot.processes = processes::inspect(&statuses, snapshot, true, &|| {});
}

impl Forecast {
    fn new(
        snapshot: Snapshot,
        hooks: &Hooks,
        frozen: &HashSet<DeviceNumber>,
        options: &Options,
    ) -> Self {
        let (graph, mut order) = order::replay(snapshot, hooks);
        let nodes = shown_nodes(&graph, &order);
        let mut ids = vec![None; graph.nodes.len()];
        nodes.iter().enumerate().for_each(|(id, &node)| ids[node] = Some(id));
        let id_of = |node| ids[stand_in(&graph, node)];
        let concerns = concerns::Concerns::new(&graph, frozen, options);
        let entry = |(id, &node): (usize, &usize)| {
            let resource = graph.resource(node);
            let on: Vec<usize> = beneath(&graph, node).filter_map(id_of).collect();
            let others = graph.nodes[node].holds.iter().filter(|edge| !edge.1.carries_data());
            let mut holds: Vec<usize> = others.filter_map(|edge| id_of(edge.0)).collect();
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
        for act in &mut order {
            act.resource = act.resource.and_then(id_of);
            if let Some(id) = act.resource.filter(|_| act.action.releases()) {
                resources[id].step = Some(act.step);
            }
        }
        Self { resources, order, ..Self::default() }
    }
}

/// A file system is shown as the mount that best reaches it.
fn stand_in(graph: &Graph, node: usize) -> usize {
    match graph.nodes[node].item {
        Item::Filesystem(index) => graph.mount_nodes[index].unwrap_or(node),
        _ => node,
    }
}

/// What the data of `node` lives in. For a mount, that is what its file system lives in.
fn beneath(graph: &Graph, node: usize) -> impl Iterator<Item = usize> {
    let lower = |node: usize| {
        graph.nodes[node].holds.iter().filter(|edge| edge.1.carries_data()).map(|edge| edge.0)
    };
    let is_mount = matches!(graph.nodes[node].item, Item::Mount(_));
    lower(node).flat_map(move |held| {
        lower(held).filter(move |_| is_mount).chain((!is_mount).then_some(held))
    })
}

/// All that is acted on and all that it lies on, by height and then in the kernel's order.
fn shown_nodes(graph: &Graph, order: &[Act]) -> Vec<usize> {
    let shown = graph.below(order.iter().filter_map(|act| act.resource), |_| true);
    let mut heights = vec![0_usize; graph.nodes.len()];
    for node in holders_first(graph, Hold::carries_data).into_iter().rev() {
        let lower = graph.nodes[node].holds.iter().filter(|edge| edge.1.carries_data());
        // Two apart, so that what lies on a file system comes after the mount that stands for it.
        let rise = if matches!(graph.nodes[node].item, Item::Mount(_)) { 1 } else { 2 };
        heights[node] = lower.map(|edge| heights[edge.0] + rise).max().unwrap_or(0);
    }
    let mut nodes: Vec<usize> =
        (0..shown.len()).filter(|&node| shown[node] && stand_in(graph, node) == node).collect();
    nodes.sort_by_key(|&node| heights[node]);
    nodes
}

#[cfg(test)]
mod tests;
