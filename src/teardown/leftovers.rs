//! Says what is left, who holds it, and what was seen of its data and its keys.
//!
//! "Safe", "synced" and "wiped" each need a step that was seen to end well. Without one the answer
//! is "unknown", or "may be lost" where something failed or never answered.

use super::jobs::Jobs;
use super::machine::Failure;
use super::outcomes::{Outcomes, releasable};
use super::retries::Retries;
use crate::gate::Permit;
use crate::report::{DataState, Keys, Leftover};
use crate::storage::{
    Backing, Dependency, Encryption, Graph, Holders, Item, NodeId, Resource, ResourceKey,
    ResourceKind, StepKind, holders_first,
};
use index_vec::IndexVec;
use std::collections::HashSet;

const MAX_HOLDERS: usize = 8;

/// All that is in the graph, and all that a job still works on.
pub fn present(graph: &Graph, jobs: &Jobs) -> HashSet<ResourceKey> {
    let in_graph = graph.ids().map(|node| graph.key(node));
    in_graph.chain(jobs.values().map(|job| job.step_key().resource)).collect()
}

pub struct Leftovers<'a> {
    graph: &'a Graph,
    holders: Holders,
    outcomes: &'a Outcomes,
    retries: &'a Retries,
    jobs: &'a Jobs,
}

impl<'a> Leftovers<'a> {
    pub fn new(
        graph: &'a Graph,
        outcomes: &'a Outcomes,
        retries: &'a Retries,
        jobs: &'a Jobs,
    ) -> Self {
        Self { graph, holders: graph.holders(), outcomes, retries, jobs }
    }

    pub fn list(
        &self,
        kernel_holders: impl FnOnce() -> Vec<(ResourceKey, &'static str)>,
    ) -> Vec<Leftover> {
        let graph = self.graph;
        let is_held_by_the_kernel = |&(node, _): &(NodeId, _)| {
            matches!(self.outcomes.of(graph.key(node), StepKind::Release), Some(Err(_)))
                && self.holders.of(node).is_empty()
                && !graph.nodes[node].kept
        };
        let disks = graph.devices().filter(is_held_by_the_kernel).map(|(node, _)| node);
        let left: HashSet<NodeId> = releasable(graph).chain(disks).collect();
        let data = self.data();
        let in_kernel = if left.is_empty() { Vec::new() } else { kernel_holders() };
        let in_order =
            holders_first(graph, |_| true).into_iter().filter(|node| left.contains(node));
        let mut leftovers: Vec<_> =
            in_order.map(|node| self.leftover(node, data[node], &in_kernel)).collect();

        // An unmount that hangs has already left the mount table.
        let mut listed: HashSet<ResourceKey> = graph.ids().map(|node| graph.key(node)).collect();
        for job in self.jobs.values().filter(|job| listed.insert(job.step_key().resource)) {
            leftovers.push(Leftover {
                resource: job.plan.graph.resource(job.step().node),
                cause: self
                    .cause(job.step_key().resource)
                    .map_or("no answer", Failure::cause)
                    .to_owned(),
                held_by: vec!["the kernel".to_owned()],
                data: match job.timed_out {
                    Some((_, permit)) if !permit.may_lose() => DataState::Synced,
                    _ => DataState::AtRisk,
                },
            });
        }
        leftovers
    }

    pub fn keys(&self, released: &[Resource]) -> Keys {
        let graph = self.graph;
        // A removal that hangs has left sysfs, and has not yet destroyed its table.
        let being_removed = self.jobs.values().filter(|job| job.step().kind == StepKind::Release);
        let being_removed = being_removed.filter_map(|job| job.plan.graph.device(job.step().node));
        let mappings = graph.devices().map(|(_, device)| device).chain(being_removed);
        let mut keys = if released.iter().any(|it| it.kind == ResourceKind::Crypt) {
            Keys::Wiped
        } else {
            Keys::None
        };
        for mapping in mappings {
            let wipe = self.outcomes.of(ResourceKey::Device(mapping.number), StepKind::WipeKey);
            match (mapping.encryption(), wipe == Some(&Ok(()))) {
                (Encryption::Yes, false) => return Keys::Left,
                (Encryption::Unknown, false) => keys = Keys::Unknown,
                (Encryption::Yes, true) if keys == Keys::None => keys = Keys::Wiped,
                _ => {}
            }
        }
        keys
    }

    fn cause(&self, key: ResourceKey) -> Option<&Failure> {
        [
            StepKind::Force,
            StepKind::Release,
            StepKind::LastSync,
            StepKind::Sync,
            StepKind::RemountReadOnly,
            StepKind::Quiesce,
        ]
        .into_iter()
        .filter(|kind| {
            !matches!(
                (kind, &key),
                (StepKind::RemountReadOnly | StepKind::LastSync, ResourceKey::Device(_))
            )
        })
        .find_map(|kind| self.outcomes.of(key.clone(), kind)?.as_ref().err())
    }

    fn leftover(
        &self,
        node: NodeId,
        data: DataState,
        in_kernel: &[(ResourceKey, &str)],
    ) -> Leftover {
        let graph = self.graph;
        let filesystem = graph.filesystem_of(node);
        let openers = (filesystem.iter().flat_map(|&it| self.holders.of(it)))
            .filter(|edge| edge.kind == Dependency::Opens);
        let mut holders: Vec<NodeId> =
            self.holders.of(node).iter().chain(openers).map(|edge| edge.node).collect();
        holders.sort_unstable();
        holders.dedup();
        let mut held_by: Vec<String> =
            holders.iter().take(MAX_HOLDERS).map(|&it| graph.resource(it).to_string()).collect();
        match holders.len() {
            0 => {
                let part = in_kernel.iter().find(|(key, _)| *key == graph.key(node));
                held_by.push(
                    part.map_or("the kernel".to_owned(), |(_, name)| {
                        format!("the kernel's {name}")
                    }),
                );
            }
            count if count > MAX_HOLDERS => held_by.push(format!("{} more", count - MAX_HOLDERS)),
            _ => {}
        }
        let silent =
            filesystem.map(|it| graph.key(it)).filter(|key| self.retries.given_up(key).is_some());
        let cause = self.cause(silent.unwrap_or_else(|| graph.key(node)));
        let cause = cause.map_or("it is in use", Failure::cause).to_owned();
        Leftover { resource: graph.resource(node), cause, held_by, data }
    }

    fn data(&self) -> IndexVec<NodeId, DataState> {
        let graph = self.graph;
        let mut data = graph.per_node(DataState::Safe);
        for node in holders_first(graph, Dependency::carries_data) {
            let mut devices =
                [node].into_iter().chain(graph.lower(node)).filter_map(|it| graph.device(it));
            data[node] = match graph.nodes[node].item {
                _ if devices.any(|it| self.outcomes.is_harmless(it.number)) => DataState::Synced,
                Item::Filesystem(index) => {
                    let mount = &graph.snapshot.mounts[index];
                    // syncfs(2) does not reach a FUSE daemon's own cache. Of other types we know nothing.
                    let has_own_cache =
                        matches!(Backing::of(mount), Backing::Fuse | Backing::Unknown);
                    let data =
                        self.filesystem_data(graph.key(node), mount.filesystem_is_read_only());
                    // OpenZFS reports a successful sync for a pool that is suspended.
                    let is_doubtful =
                        has_own_cache || (mount.fstype == "zfs" && data == DataState::Synced);
                    if is_doubtful { data.max(DataState::Unknown) } else { data }
                }
                Item::HiddenSuperblock(_) => self.filesystem_data(graph.key(node), false),
                Item::Device(_) => {
                    let above = self.holders.of(node).iter().filter(|it| it.kind.carries_data());
                    let above = above.map(|edge| data[edge.node]).max();
                    self.device_data(graph.key(node), above)
                }
                // Nothing of theirs is meant to outlive the power.
                Item::Mount(_) | Item::Swap(_) | Item::Process(_) | Item::AllFilesystems => {
                    DataState::Safe
                }
            };
        }
        for node in graph.ids() {
            if let Some(filesystem) = graph.filesystem_of(node) {
                data[node] = data[filesystem];
            }
        }
        data
    }

    fn is_at_risk(&self, key: &ResourceKey) -> bool {
        self.outcomes.has_lost(key) || self.retries.given_up(key).is_some_and(Permit::may_lose)
    }

    fn filesystem_data(&self, key: ResourceKey, is_read_only: bool) -> DataState {
        match self.outcomes.of(key.clone(), StepKind::Quiesce) {
            _ if self.is_at_risk(&key) => DataState::AtRisk,
            Some(Ok(())) => DataState::Safe,
            _ if is_read_only => DataState::Safe,
            Some(Err(Failure::Busy)) => DataState::Synced,
            _ => DataState::Unknown,
        }
    }

    /// A device's data is no safer than that of what lies on it.
    fn device_data(&self, key: ResourceKey, above: Option<DataState>) -> DataState {
        let outcome = |kind| self.outcomes.of(key.clone(), kind);
        let above = above.unwrap_or(match outcome(StepKind::RemountReadOnly) {
            // The device's holder has turned out to be a file system.
            Some(Ok(())) => DataState::Safe,
            Some(Err(Failure::Busy)) => DataState::Synced,
            _ => DataState::Unknown,
        });
        above.max(match outcome(StepKind::Quiesce) {
            _ if self.is_at_risk(&key) => DataState::AtRisk,
            Some(Ok(())) => DataState::Safe,
            // The device was flushed, but is an array that a writer keeps dirty.
            Some(Err(Failure::Busy)) => DataState::Synced,
            Some(Err(_)) => DataState::AtRisk,
            None => DataState::Unknown,
        })
    }
}
