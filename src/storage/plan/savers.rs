//! The processes that may still save, and the file systems that must stay for them.
//!
//! A process opens its files when it saves, so nothing shows beforehand where it will write. Every
//! file system stays until it is gone, but for those that must go before it can be asked to.

use super::{Draft, Escalation, RetryState};
use crate::gate::{self, Permit};
use crate::storage::{DaemonRole, Graph, Holders, NodeId};
use index_vec::IndexVec;

pub struct Savers {
    /// For each process that gets SIGTERM now, or has had it: the permit for giving up on it.
    processes: Vec<Option<Permit>>,
    /// The same for each FUSE daemon. libfuse has it save once its mount is gone.
    fuse_daemons: Vec<Option<Permit>>,
    is_above_fuse_daemon: IndexVec<NodeId, bool>,
}

impl Savers {
    /// `is_wanted` marks what this round is to release.
    pub fn find(draft: &Draft, holders: &Holders, is_wanted: &IndexVec<NodeId, bool>) -> Self {
        let graph = draft.graph;
        let (mut processes, mut daemons) = (Vec::new(), Vec::new());
        for node in
            graph.ids().filter(|&node| !graph.nodes[node].kept && !draft.retries.is_rehearsal)
        {
            let Some(process) = graph.process(node).filter(|it| !it.is_dying) else { continue };
            let is_asked = is_wanted[node] && may_save_now(graph, holders, draft.retries, node);
            match process.role {
                Some(DaemonRole::Fuse) if is_wanted[node] => daemons.push(node),
                None if is_asked || draft.retries.running.saving.contains(&process.pid) => {
                    processes.push(draft.given_up(node));
                }
                _ => {}
            }
        }
        Self {
            processes,
            fuse_daemons: daemons.iter().map(|&node| draft.given_up(node)).collect(),
            is_above_fuse_daemon: holders.above(daemons, |_| true),
        }
    }

    /// For unmounting `node`, or making it read-only.
    pub fn permit(&self, node: NodeId) -> Option<Permit> {
        let daemons = if self.is_above_fuse_daemon[node] { &[] } else { &self.fuse_daemons[..] };
        gate::after(self.processes.iter().chain(daemons).copied())
    }

    pub fn are_only_fuse_daemons(&self) -> bool {
        self.processes.iter().all(Option::is_some)
    }
}

/// Whether a move could take its paths from a process. For before it is known what a round wants.
pub fn may_be_any(graph: &Graph, retries: &RetryState) -> bool {
    let holders = graph.holders();
    let holds_a_mount = |node| {
        graph
            .dependencies_of(node, |_| true)
            .any(|it| graph.device(it).is_none() && !graph.nodes[it].kept)
    };
    let is_saver = |node| {
        retries.timed_out.get(&graph.key(node)).is_none()
            && !graph.nodes[node].kept
            && graph.process(node).is_some_and(|process| match process.role {
                None => holds_a_mount(node) && may_save_now(graph, &holders, retries, node),
                Some(role) => role == DaemonRole::Fuse,
            })
    };
    !retries.running.saving.is_empty() || graph.ids().any(is_saver)
}

/// One that may serve storage gets its SIGTERM only when that storage is gone.
fn may_save_now(graph: &Graph, holders: &Holders, retries: &RetryState, node: NodeId) -> bool {
    graph.process(node).is_some_and(|process| !process.ignores_sigterm && !process.is_dying)
        && holders.of(node).is_empty()
        && retries.escalation < Escalation::StopPostponing
}
