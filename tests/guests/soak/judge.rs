//! The four rules that every run must keep.

use super::machine::{Layer, Machine};
use super::run::{Contender, Outcome, run};
use super::script::{ROOT_IS_DIRTY, array_number};
use crate::harness::Action;
use std::fmt;
use std::ops::Range;
use std::time::Duration;

/// Well above all of a run's timeouts in a row, on a busy host.
const OUR_LIMIT: Duration = Duration::from_secs(90);
/// A peer gets one of systemd's waits of 90 s.
const PEER_LIMIT: Duration = Duration::from_secs(110);

#[derive(Clone, Debug, PartialEq)]
pub struct Violation {
    pub rule: u8,
    pub what: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "rule {}: {}", self.rule, self.what)
    }
}

/// Shuts the machine down. A peer is held to the first two rules only.
pub fn check(machine: &Machine, contender: Contender) -> (Outcome, Vec<Violation>) {
    let is_ours = contender == Contender::Pivotdown;
    let outcome = run(machine, contender, if is_ours { OUR_LIMIT } else { PEER_LIMIT });
    let mut broken = vec![ends(machine, &outcome), keeps_data(machine, &outcome)];
    if is_ours {
        broken.push(tells_the_truth(machine, &outcome));
        if witness_could_do_better(machine, &outcome) && broken.iter().all(Vec::is_empty) {
            let witness = run(machine, Contender::Systemd, PEER_LIMIT);
            broken.push(does_no_harm(machine, &outcome, &witness));
        }
    }
    let numbered = (1..)
        .zip(broken)
        .flat_map(|(rule, all)| all.into_iter().map(move |what| Violation { rule, what }));
    (outcome, numbered.collect())
}

fn ends(machine: &Machine, outcome: &Outcome) -> Vec<String> {
    let expected = match machine.verb {
        "poweroff" => Action::PowerOff,
        "halt" => Action::Halt,
        // No kernel is loaded, so kexec falls back to this.
        _ => Action::Reboot,
    };
    let wrong = (outcome.action != expected).then(|| format!("it ended as {:?}", outcome.action));
    let panicked = outcome.console.contains("panicked").then(|| "it panicked".to_owned());
    // With every disk alive, only our own steps can have silenced one for so long.
    let has_given_up = outcome.console.contains("rd.shutdown.timeout.data ended the wait");
    let deadlocked = (has_given_up && !has_dead_disk(machine))
        .then(|| "it gave up on a disk, and none is dead".to_owned());
    [wrong, panicked, deadlocked].into_iter().flatten().collect()
}

fn lost_data(outcome: &Outcome) -> impl Iterator<Item = &String> {
    outcome.damage.iter().filter(|damage| damage.contains(" lost "))
}

fn has_dead_disk(machine: &Machine) -> bool {
    (0..machine.width(0)).any(|disk| machine.is_dead(disk))
}

fn keeps_every_disk(machine: &Machine) -> bool {
    !(0..machine.width(0)).any(|disk| machine.misses_writes(disk))
}

fn keeps_data(machine: &Machine, outcome: &Outcome) -> Vec<String> {
    let lost = lost_data(outcome).filter(|_| machine.volume_is_alive());
    let stays_whole = keeps_every_disk(machine);
    let arrays = outcome.damage.iter().filter(|damage| stays_whole && damage.starts_with("md"));
    lost.chain(arrays).cloned().collect()
}

/// Nobody can change what is on a dead disk. With all of them dead, only a root beside them can differ.
fn witness_could_do_better(machine: &Machine, outcome: &Outcome) -> bool {
    let has_live_disk = (0..machine.width(0)).any(|disk| !machine.is_dead(disk));
    outcome.damage.iter().any(|damage| has_live_disk || damage == ROOT_IS_DIRTY)
}

pub fn does_no_harm(machine: &Machine, outcome: &Outcome, witness: &Outcome) -> Vec<String> {
    // A dead member misses every write to its array, so md drops it or cannot mark the array clean. A
    // witness that avoids this by leaving the writes undone, or by never ending, has not kept more.
    let is_above_arrays = |damage: &String| !damage.starts_with("md") && damage != ROOT_IS_DIRTY;
    let has_left_writes_undone = witness.action == Action::Hung
        || witness.damage.difference(&outcome.damage).any(is_above_arrays);
    let excused: Vec<String> = arrays(machine)
        .filter(|(_, disks)| {
            has_left_writes_undone && disks.clone().any(|disk| machine.misses_writes(disk))
        })
        .flat_map(|(number, _)| ["is degraded", "will resync"].map(|it| format!("md{number} {it}")))
        .collect();
    let worse = outcome.damage.difference(&witness.damage).filter(|it| !excused.contains(it));
    worse.map(|damage| format!("{damage}, but not with systemd alone")).collect()
}

/// Each array's number, and the disks that it lies on.
fn arrays(machine: &Machine) -> impl Iterator<Item = (usize, Range<usize>)> {
    let levels = (1..).zip(&machine.layers).filter(|(_, it)| matches!(it, Layer::Raid(_)));
    levels.flat_map(|(level, _)| {
        let disks = machine.width(0) / machine.width(level);
        (0..machine.width(level))
            .map(move |column| (array_number(level, column), column * disks..(column + 1) * disks))
    })
}

fn tells_the_truth(machine: &Machine, outcome: &Outcome) -> Vec<String> {
    let says =
        |text| outcome.console.lines().any(|it| it.contains("pivotdown: ") && it.contains(text));
    let mut untrue = Vec::new();
    if outcome.has_key_in_ram && !says("key is still in RAM") && !says("may have a key") {
        untrue.push("a key is in RAM, and it does not say so".to_owned());
    }
    if !says("may be lost") && !says("is unknown") {
        untrue.extend(lost_data(outcome).map(|damage| format!("{damage}, and it does not say so")));
    }
    if says("released everything") {
        let numbers = arrays(machine).map(|(number, _)| number);
        let running = numbers.filter(|it| !outcome.console.contains(&format!("md{it} stopped")));
        untrue.extend(running.map(|it| format!("md{it} is called released, and was not stopped")));
        if keeps_every_disk(machine) {
            let dirty = outcome.damage.iter().filter(|damage| damage.ends_with("is dirty"));
            untrue.extend(dirty.map(|damage| format!("{damage}, and is called released")));
        }
    }
    untrue
}
