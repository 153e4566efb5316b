//! The steps of a round that releases things.

use super::untangle::{Knots, mounts_above};
use super::{Effort, Goal, Steps, gather_below};
use crate::storage::aside::place_for;
use crate::storage::graph::spread;
use crate::storage::{
    Backing, DeviceKind, DeviceNumber, Duty, Graph, Hold, Item, Keep, Operation, Verb,
};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

pub fn plan(steps: &mut Steps, goal: Goal, knots: &Knots) {
    let count = steps.graph.nodes.len();
    let mut round = Round {
        holders: steps.graph.holders(),
        steps,
        knots,
        moves: HashMap::new(),
        moved_with: Vec::new(),
        releases: vec![None; count],
        prepared: vec![Vec::new(); count],
    };
    round.move_aside();
    round.settle(goal);
    if goal > Goal::Unstick {
        round.release(goal);
        round.order_by_holds();
        round.force_dead_servers();
        round.free_memory_before_swap();
    }
    round.unstick_first();
}

struct Round<'a, 'b> {
    steps: &'b mut Steps<'a>,
    knots: &'b Knots,
    holders: Vec<Vec<(usize, Hold)>>,
    /// For each mount that moves, the step that moves it.
    moves: HashMap<usize, usize>,
    /// For each mount, the mount whose move takes it along.
    moved_with: Vec<Option<usize>>,
    releases: Vec<Option<usize>>,
    /// For each node, the steps that make its file system safe.
    prepared: Vec<Vec<usize>>,
}

impl Round<'_, '_> {
    fn move_aside(&mut self) {
        let graph = self.steps.graph;
        for &node in self.knots.moved.keys() {
            let Item::Mount(index) = graph.nodes[node].item else { continue };
            let mount = &graph.snapshot.mounts[index];
            let operation = Operation::Move { from: mount.point.clone(), to: place_for(mount) };
            self.moves.insert(index, self.steps.add(node, Verb::Move, operation));
        }
        self.moved_with = vec![None; graph.snapshot.mounts.len()];
        for &index in &graph.tree.top_down {
            let inherited = graph.tree.parent[index].and_then(|parent| self.moved_with[parent]);
            self.moved_with[index] = self.moves.contains_key(&index).then_some(index).or(inherited);
        }
    }

    /// Where `path`, which lies on `mount`, is after this round's moves; and the move to wait for.
    fn locate(&self, mount: Option<usize>, path: &Path) -> (PathBuf, Option<usize>) {
        let Some(moved) = mount.and_then(|mount| self.moved_with[mount]) else {
            return (path.to_owned(), None);
        };
        let mount = &self.steps.graph.snapshot.mounts[moved];
        let mut located = place_for(mount);
        located.extend(path.strip_prefix(&mount.point).unwrap_or(path));
        (located, Some(self.moves[&moved]))
    }

    fn locate_mount(&self, index: usize) -> (PathBuf, Option<usize>) {
        self.locate(Some(index), &self.steps.graph.snapshot.mounts[index].point)
    }

    /// Thaws and syncs every file system at once, so that none waits behind a sick one.
    fn settle(&mut self, goal: Goal) {
        let graph = self.steps.graph;
        let losing_server =
            self.above(self.knots.early_ends.iter().map(|end| end.1), Hold::carries_data);
        let daemon_may_write =
            graph.snapshot.processes.iter().any(|process| process.duty == Some(Duty::Fuse));
        let is_stuck = self.steps.experience.effort >= Effort::Protect && !daemon_may_write;
        for (node, losing_server) in losing_server.into_iter().enumerate() {
            let Item::Filesystem(index) = graph.nodes[node].item else { continue };
            let mount = &graph.snapshot.mounts[index];
            let is_local = Backing::of(mount) == Backing::Block;
            let is_writable = !mount.filesystem_is_read_only();
            // A path through a server may hang, and a covered mount has none. The device leads there too.
            let has_path = graph.tree.is_reachable(index);
            let by_device = is_local && (!has_path || self.steps.is_behind_server[index]);
            let reclaim =
                |protect| super::seal::reclaim(graph, node, protect).filter(|_| by_device);
            let (point, moved) = self.locate_mount(index);
            let moved = moved.filter(|_| reclaim(false).is_none());
            let settle = reclaim(false).or(has_path.then(|| Operation::Settle(point.clone())));
            let may_settle = (is_local || is_writable) && !self.steps.is_dead(node);
            let Some(settle) = settle.filter(|_| may_settle) else { continue };
            let settle = self.steps.add_unless_spent(node, Verb::Settle, settle);
            let must_protect =
                goal > Goal::Unstick && is_writable && (losing_server || (is_stuck && is_local));
            let protect = must_protect
                .then(|| reclaim(true).unwrap_or(Operation::Protect { point, freeze: false }))
                .and_then(|protect| self.steps.add_unless_spent(node, Verb::Protect, protect));
            self.prepared[node] = settle.into_iter().chain(protect).collect();
            for &step in &self.prepared[node] {
                self.steps.list[step].needs.extend(moved);
                self.steps.list[step].after.extend(settle.filter(|&settle| settle != step));
            }
        }
    }

    /// Marks `seeds` and all that hold them through edges that pass `follow`.
    fn above(
        &self,
        seeds: impl Iterator<Item = usize>,
        follow: impl Fn(Hold) -> bool,
    ) -> Vec<bool> {
        spread(self.holders.len(), seeds, |node| &self.holders[node], follow)
    }

    fn release(&mut self, goal: Goal) {
        let graph = self.steps.graph;
        let remote_storage =
            graph.nodes.iter().flat_map(|node| &node.holds).any(|edge| edge.1 == Hold::ServedBy);
        let goals = (0..graph.nodes.len())
            .filter(|&node| !graph.nodes[node].kept && self.is_goal(node, goal, remote_storage));
        for (node, wanted) in self.above(goals, |_| true).into_iter().enumerate() {
            if !wanted || graph.nodes[node].kept {
                continue;
            }
            let (operation, moved) = self.operation(node);
            let is_impatient =
                matches!(operation, Operation::End { .. }) && self.steps.is_dead(node);
            let step = self.steps.add(
                node,
                if is_impatient { Verb::Force } else { Verb::Release },
                operation,
            );
            self.steps.list[step].needs.extend(moved);
            self.releases[node] = Some(step);
        }
    }

    fn is_goal(&self, node: usize, goal: Goal, remote_storage: bool) -> bool {
        let graph = self.steps.graph;
        match graph.nodes[node].item {
            Item::Device(index) => {
                let device = &graph.snapshot.devices[index];
                match device.kind {
                    DeviceKind::Loop { .. } => true,
                    DeviceKind::Dm { .. } => {
                        goal >= if device.is_multipath() { Goal::Multipath } else { Goal::Dm }
                    }
                    _ if device.is_assembled() || device.in_bcache => goal == Goal::Everything,
                    _ => goal == Goal::Everything && self.must_verify(node),
                }
            }
            // Any other process goes only as the holder of something that does.
            Item::Process(index) => {
                let process = &graph.snapshot.processes[index];
                match process.duty {
                    Some(Duty::Fuse) => true,
                    Some(Duty::Nbd | Duty::Mdmon) => goal == Goal::Everything,
                    Some(Duty::Transport) => false,
                    None => {
                        let is_stray = self.steps.experience.effort >= Effort::Strays;
                        (is_stray && !(process.spared && remote_storage))
                            || graph.keep == Keep::RunningRoot
                    }
                }
            }
            _ => true,
        }
    }

    /// An unmount proves nothing while another namespace or a lazy detach keeps the file system open.
    fn must_verify(&self, device: usize) -> bool {
        let graph = self.steps.graph;
        let is_filesystem =
            |&(holder, _): &(usize, Hold)| matches!(graph.nodes[holder].item, Item::Filesystem(_));
        self.holders[device].iter().any(is_filesystem)
            || self.steps.experience.troubled.contains(&graph.key(device))
    }

    fn operation(&self, node: usize) -> (Operation, Option<usize>) {
        let graph = self.steps.graph;
        let snapshot = &graph.snapshot;
        let operation = match graph.nodes[node].item {
            Item::Mount(index) => {
                let (point, moved) = self.locate_mount(index);
                let is_memory = graph.backing(node) == Some(Backing::Memory);
                return (
                    if is_memory { Operation::Detach(point) } else { Operation::Unmount(point) },
                    moved,
                );
            }
            Item::Swap(index) => {
                match graph.nodes[node].holds.first().and_then(|edge| graph.device(edge.0)) {
                    Some(device) => Operation::Swapoff(device.path()),
                    None => {
                        let path = &snapshot.swaps[index].path;
                        let (path, moved) = self.locate(graph.tree.containing(path), path);
                        return (Operation::Swapoff(path), moved);
                    }
                }
            }
            Item::Filesystem(_) => Operation::Nothing,
            Item::Hidden(_) => {
                let protect = self.steps.experience.effort >= Effort::Protect;
                super::seal::reclaim(graph, node, protect).unwrap_or(Operation::Nothing)
            }
            Item::Device(index) => {
                let device = &snapshot.devices[index];
                let has_work = device.is_assembled() || device.in_bcache || self.must_verify(node);
                if has_work { Operation::Remove(device.clone()) } else { Operation::Nothing }
            }
            Item::Process(index) => {
                let process = &snapshot.processes[index];
                let may_be_flushing = process.duty.is_some_and(|duty| duty != Duty::Transport);
                Operation::End {
                    pid: process.pid,
                    patient: may_be_flushing && !self.steps.is_dead(node),
                }
            }
        };
        (operation, None)
    }

    fn order_by_holds(&mut self) {
        let graph = self.steps.graph;
        for node in 0..graph.nodes.len() {
            let Some(step) = self.releases[node] else { continue };
            let step = &mut self.steps.list[step];
            for &(holder, hold) in &self.holders[node] {
                // The kernel refuses to release what is in use, so a doubtful hold need not block a try.
                let is_doubtful = matches!(hold, Hold::UsesPath | Hold::Opens);
                if is_doubtful { &mut step.after } else { &mut step.needs }
                    .extend(self.releases[holder]);
            }
            if let Item::Mount(index) = graph.nodes[node].item {
                let is_reached_here =
                    |held: &usize| graph.nodes[*held].item == Item::Filesystem(index);
                let filesystem =
                    graph.nodes[node].holds.iter().map(|edge| edge.0).find(is_reached_here);
                step.after
                    .extend(filesystem.iter().flat_map(|&filesystem| &self.prepared[filesystem]));
            }
        }
        for (&node, freed) in &self.knots.moved {
            let Item::Mount(index) = graph.nodes[node].item else { continue };
            for step in freed.iter().filter_map(|&freed| self.releases[freed]) {
                self.steps.list[step].needs.push(self.moves[&index]);
            }
        }
        for &(server, served) in &self.knots.early_ends {
            let Some(step) = self.releases[server] else { continue };
            let users = self.above([served].into_iter(), Hold::carries_data);
            let prepared =
                self.prepared.iter().zip(users).filter(|user| user.1).flat_map(|user| user.0);
            self.steps.list[step].after.extend(prepared);
        }
    }

    /// A dead server's mount goes with its whole subtree, since no path into it can be walked.
    fn force_dead_servers(&mut self) {
        let graph = self.steps.graph;
        if self.steps.experience.dead.is_empty() {
            return;
        }
        let has_server = |&node: &usize| graph.backing(node).is_some_and(Backing::has_server);
        let mut dead = HashSet::new();
        for node in graph.mount_nodes.iter().flatten().copied() {
            let mut filesystem = graph.nodes[node].holds.iter().filter(|edge| edge.1 == Hold::Uses);
            if self.steps.is_dead(node) || filesystem.any(|edge| self.steps.is_dead(edge.0)) {
                // The walk to it may be what hung.
                dead.extend([node].into_iter().chain(mounts_above(graph, node)).find(has_server));
            }
        }
        let mut forced_by: Vec<Option<usize>> = vec![None; graph.snapshot.mounts.len()];
        for &index in &graph.tree.top_down {
            forced_by[index] = graph.tree.parent[index]
                .and_then(|parent| forced_by[parent])
                .filter(|_| !self.moves.contains_key(&index));
            let Some(node) = graph.mount_nodes[index] else { continue };
            let Some(step) = self.releases[node] else { continue };
            let (point, moved) = self.locate_mount(index);
            let cover =
                graph.tree.cover[index].and_then(|cover| self.releases[graph.mount_nodes[cover]?]);
            let entry = &mut self.steps.list[step];
            if let Some(force) = forced_by[index] {
                (entry.operation, entry.needs, entry.after) =
                    (Operation::Nothing, vec![force], Vec::new());
            } else if dead.contains(&node) {
                (entry.verb, entry.operation) = (
                    Verb::Force,
                    Operation::ForceUnmount { point, filesystems: served_alike(graph, index) },
                );
                (entry.needs, entry.after) = (moved.into_iter().chain(cover).collect(), Vec::new());
                forced_by[index] = Some(step);
            }
        }
    }

    /// What a tmpfs has in swap would have to be read back, and may not fit.
    fn free_memory_before_swap(&mut self) {
        let list = &self.steps.list;
        let is_free = |&step: &usize| {
            matches!(list[step].operation, Operation::Detach(_)) && list[step].needs.is_empty()
        };
        let swaps: Vec<usize> = (0..list.len())
            .filter(|&step| matches!(list[step].operation, Operation::Swapoff(_)))
            .collect();
        if swaps.is_empty() || !self.steps.experience.troubled.is_empty() {
            return;
        }
        let detaches: Vec<usize> = (0..list.len()).filter(is_free).collect();
        swaps.into_iter().for_each(|swap| self.steps.list[swap].after.extend(&detaches));
    }

    /// Every step waits for the devices below it to be resumed, or cut off if they are dead.
    fn unstick_first(&mut self) {
        let graph = self.steps.graph;
        let mut first = HashMap::new();
        for node in 0..graph.nodes.len() {
            let Some(device) = graph.device(node) else { continue };
            let step = if device.is_suspended() || device.is_multipath() {
                self.steps.add_unless_spent(node, Verb::Unstick, Operation::Unstick(device.clone()))
            } else if self.steps.experience.suspect_disks.contains(&device.number) {
                self.steps.add_unless_spent(node, Verb::Cut, Operation::Cut(device.clone()))
            } else if device.kind == DeviceKind::RemoteDisk {
                // An idle dead disk would hold up reboot(2): find it out with the others.
                self.steps.add_unless_spent(node, Verb::Settle, Operation::Seal(device.clone()))
            } else {
                None
            };
            first.extend(
                step.filter(|&step| self.steps.list[step].verb != Verb::Settle)
                    .map(|step| (node, step)),
            );
        }
        if first.is_empty() {
            return;
        }
        let below = gather_below(graph, |node| first.contains_key(&node));
        for (index, step) in
            self.steps.list.iter_mut().enumerate().filter(|(_, step)| step.verb != Verb::Move)
        {
            step.after.extend(
                below[step.node].iter().map(|node| first[node]).filter(|&first| first != index),
            );
        }
    }
}

/// The file system of a mount, and those inside it that have the same server.
fn served_alike(graph: &Graph, index: usize) -> Vec<DeviceNumber> {
    let outer = &graph.snapshot.mounts[index];
    let address = outer.option_values("addr").next();
    let inside = graph.snapshot.mounts.iter().filter(|it| it.point.starts_with(&outer.point));
    let alike = inside.filter(|it| address.is_some() && it.option_values("addr").next() == address);
    let filesystems: BTreeSet<_> = alike.chain([outer]).map(|it| it.filesystem).collect();
    filesystems.into_iter().collect()
}
