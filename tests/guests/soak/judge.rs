//! The four rules that every run must keep.

use super::machine::{Layer, Machine};
use super::run::{Contender, Outcome, run};
use super::script::array_number;
use crate::harness::Action;
use std::fmt;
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
        // With no damage at all, the witness cannot keep more.
        if !outcome.damage.is_empty() && broken.iter().all(Vec::is_empty) {
            let witness = run(machine, Contender::Systemd, PEER_LIMIT);
            // Data reaches an array with a dead member only once md has failed that member. A
            // witness that hangs instead, and loses the data, has not kept more.
            let has_saved_data = has_dead_disk(machine)
                && lost_data(&witness).any(|lost| !outcome.damage.contains(lost));
            let worse = (outcome.damage.difference(&witness.damage))
                .filter(|damage| !(has_saved_data && damage.ends_with("is degraded")));
            broken.push(
                worse.map(|damage| format!("{damage}, but not with systemd alone")).collect(),
            );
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

fn keeps_data(machine: &Machine, outcome: &Outcome) -> Vec<String> {
    let lost = lost_data(outcome).filter(|_| machine.volume_is_alive());
    let stays_whole = !has_dead_disk(machine) && !machine.loses_a_server();
    let arrays = outcome.damage.iter().filter(|damage| stays_whole && damage.starts_with("md"));
    lost.chain(arrays).cloned().collect()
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
        for (level, _) in (1..).zip(&machine.layers).filter(|(_, it)| matches!(it, Layer::Raid(_)))
        {
            let arrays = (0..machine.width(level)).map(|column| array_number(level, column));
            let running = arrays.filter(|it| !outcome.console.contains(&format!("md{it} stopped")));
            untrue.extend(
                running.map(|it| format!("md{it} is called released, and was not stopped")),
            );
        }
        if !has_dead_disk(machine) && !machine.loses_a_server() {
            let dirty = outcome.damage.iter().filter(|damage| damage.ends_with("is dirty"));
            untrue.extend(dirty.map(|damage| format!("{damage}, and is called released")));
        }
    }
    untrue
}
