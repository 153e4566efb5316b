//! Says what was released, what is left, who holds it, and whether its data is safe.

use super::Teardown;
use super::machine::{Failure, Machine, Outcome};
use crate::report::{Data, Keys, Leftover, Report};
use crate::storage::{Goal, Graph, Hold, Item, Key, Task, Verb, holders_first};
use std::collections::HashSet;

const MOST_HOLDERS: usize = 8;

/// The nodes that a teardown is there to take away.
pub fn releasable(graph: &Graph) -> impl Iterator<Item = usize> {
    (0..graph.nodes.len()).filter(|&node| {
        !graph.nodes[node].kept
            && match graph.nodes[node].item {
                Item::Mount(_) | Item::Hidden(_) | Item::Swap(_) => true,
                Item::Device(index) => graph.snapshot.devices[index].is_assembled(),
                Item::Filesystem(_) | Item::Process(_) => false,
            }
    })
}

impl<M: Machine> Teardown<M> {
    /// Adds what this teardown did to `report`, and replaces its list of what is left.
    pub fn judge(&mut self, report: &mut Report) {
        let plan = self.current.clone().or_else(|| self.plan(Goal::Seal));
        report.problems.append(&mut self.problems);
        let Some(plan) = plan else { return };
        let graph = &plan.graph;
        let is_held_disk = |&node: &usize| {
            graph.device(node).is_some_and(|device| !device.is_assembled())
                && matches!(self.outcome(graph.key(node), Verb::Release), Some(Err(_)))
        };
        let holders = graph.holders();
        let unexplained = (0..graph.nodes.len())
            .filter(is_held_disk)
            .filter(|&disk| holders[disk].is_empty() && !graph.nodes[disk].kept);
        let left: HashSet<usize> = releasable(graph).chain(unexplained).collect();
        let order = holders_first(graph, |_| true);
        let data = self.data(graph, &holders);
        report.left = (order.iter().filter(|node| left.contains(node)))
            .map(|&node| self.leftover(graph, &holders, node, data[node]))
            .collect();

        let mut present: HashSet<Key> = (0..graph.nodes.len()).map(|it| graph.key(it)).collect();
        // An unmount that hangs has already left the mount table.
        for job in self.jobs.values().filter(|job| present.insert(job.task().key)) {
            let cause = self.cause(job.task().key).map_or("no answer", Failure::cause);
            report.left.push(Leftover {
                resource: job.plan.graph.resource(job.step().node),
                cause: cause.to_owned(),
                held_by: vec!["the kernel".to_owned()],
                data: Data::AtRisk,
            });
        }
        let mut gone: Vec<_> =
            self.seen.extract_if(|key, _| !present.contains(key)).map(|entry| entry.1).collect();
        gone.sort_unstable_by_key(|entry| entry.0);
        report.released.extend(gone.into_iter().map(|entry| entry.1));
        report.keys = self.keys(graph, report);
    }

    fn keys(&self, graph: &Graph, report: &Report) -> Keys {
        let is_crypt =
            |&node: &usize| graph.device(node).is_some_and(|it| it.kind_name() == "crypt");
        let mappings: Vec<usize> = (0..graph.nodes.len()).filter(is_crypt).collect();
        let is_wiped = |&node: &usize| self.outcome(graph.key(node), Verb::Seal) == Some(&Ok(()));
        let hangs = |left: &Leftover| left.resource.kind == "crypt" && mappings.is_empty();
        if !mappings.iter().all(is_wiped) || report.left.iter().any(hangs) {
            Keys::Left
        } else if mappings.is_empty() && !report.released.iter().any(|it| it.kind == "crypt") {
            Keys::None
        } else {
            Keys::Wiped
        }
    }

    fn outcome(&self, key: Key, verb: Verb) -> Option<&Outcome> {
        self.outcomes.get(&Task { key, verb })
    }

    fn cause(&self, key: Key) -> Option<&Failure> {
        [Verb::Force, Verb::Release, Verb::Settle, Verb::Protect, Verb::Seal]
            .into_iter()
            .find_map(|verb| self.outcome(key.clone(), verb)?.as_ref().err())
    }

    fn leftover(
        &self,
        graph: &Graph,
        holders: &[Vec<(usize, Hold)>],
        node: usize,
        data: Data,
    ) -> Leftover {
        let mut held_by: Vec<usize> = holders[node].iter().map(|edge| edge.0).collect();
        let filesystem = filesystem_of(graph, node);
        let opens = |edge: &&(usize, Hold)| edge.1 == Hold::Opens;
        held_by.extend(filesystem.iter().flat_map(|&it| &holders[it]).filter(opens).map(|it| it.0));
        held_by.sort_unstable();
        held_by.dedup();
        let mut names: Vec<String> =
            held_by.iter().take(MOST_HOLDERS).map(|&it| graph.resource(it).to_string()).collect();
        match held_by.len() {
            0 => names.push("the kernel".to_owned()),
            count if count > MOST_HOLDERS => names.push(format!("{} more", count - MOST_HOLDERS)),
            _ => {}
        }
        let silent = filesystem.map(|it| graph.key(it)).filter(|key| self.is_dead(key));
        let cause = self.cause(silent.unwrap_or_else(|| graph.key(node)));
        let cause = cause.map_or("it is in use", Failure::cause).to_owned();
        Leftover { resource: graph.resource(node), cause, held_by: names, data }
    }

    fn is_dead(&self, key: &Key) -> bool {
        self.memory.experience.dead.contains(key)
    }

    /// A device's data is no safer than that of what lies on it.
    fn data(&self, graph: &Graph, holders: &[Vec<(usize, Hold)>]) -> Vec<Data> {
        let mut data = vec![Data::Safe; graph.nodes.len()];
        for node in holders_first(graph, Hold::carries_data) {
            let above = holders[node].iter().filter(|edge| edge.1.carries_data());
            let inherited = above.map(|edge| data[edge.0]).max();
            data[node] = match graph.nodes[node].item {
                Item::Filesystem(index) => self.own_data(
                    graph.key(node),
                    graph.snapshot.mounts[index].filesystem_is_read_only(),
                ),
                Item::Hidden(_) => self.own_data(graph.key(node), false),
                Item::Device(_) => {
                    inherited.unwrap_or_else(|| self.own_data(graph.key(node), false))
                }
                Item::Mount(_) | Item::Swap(_) | Item::Process(_) => Data::Safe,
            };
        }
        for node in 0..graph.nodes.len() {
            if let Some(filesystem) = filesystem_of(graph, node) {
                data[node] = data[filesystem];
            }
        }
        data
    }

    fn own_data(&self, key: Key, is_read_only: bool) -> Data {
        let is_silent = self.is_dead(&key);
        if self.memory.lost.contains(&key) {
            return Data::AtRisk;
        }
        match self.outcome(key.clone(), Verb::Seal) {
            Some(Ok(())) => Data::Safe,
            _ if is_read_only => Data::Safe,
            // Sealing syncs before it finds the writers.
            Some(Err(Failure::Busy)) => Data::Synced,
            _ if !is_silent && self.outcome(key, Verb::Settle) == Some(&Ok(())) => Data::Synced,
            _ => Data::AtRisk,
        }
    }
}

fn filesystem_of(graph: &Graph, node: usize) -> Option<usize> {
    let Item::Mount(_) = graph.nodes[node].item else { return None };
    graph.nodes[node].holds.iter().find(|edge| edge.1 == Hold::Uses).map(|edge| edge.0)
}
