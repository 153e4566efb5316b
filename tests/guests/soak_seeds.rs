//! A few of the soak's machines, and the controls that show that its checks can fail.

use crate::harness::Action;
use crate::soak::{Contender, Machine, Outcome, check, describe, does_no_harm, run};
use std::time::Duration;

#[test]
fn these_seeds_hold() {
    for seed in [2, 8, 12, 15] {
        let machine = Machine::from_seed(seed);
        let (outcome, violations) = check(&machine, Contender::Pivotdown);
        assert_eq!(violations, [], "seed {seed}:\n{}\n{}", describe(&machine), outcome.console);
    }
}

#[test]
fn a_power_cut_is_found_out() {
    let outcome = run(&Machine::from_seed(12), Contender::PowerCut, Duration::ZERO);
    let damage: Vec<&str> = outcome.damage.iter().map(String::as_str).collect();
    assert_eq!(
        damage,
        ["the root is dirty", "the volume is dirty", "the volume lost unsynced data"]
    );
    assert!(outcome.has_key_in_ram);
}

#[test]
fn an_array_is_excused_only_with_a_dead_member_and_a_witness_that_left_its_writes_undone() {
    let outcome = |action, damage: &[&str]| Outcome {
        action,
        console: String::new(),
        damage: damage.iter().map(|&it| it.to_owned()).collect(),
        has_key_in_ram: false,
    };
    let is_harm = |machine: &Machine, ours, action, theirs: &[&str]| {
        !does_no_harm(machine, &outcome(Action::Reboot, &[ours]), &outcome(action, theirs))
            .is_empty()
    };
    // A loop file on the mirror md20, one of whose disks fails every request.
    let failing = Machine::from_seed(858);
    let healthy = Machine { troubles: Vec::new(), ..failing.clone() };
    for ours in ["md20 is degraded", "md20 will resync"] {
        assert!(!is_harm(&failing, ours, Action::Hung, &[]));
        assert!(!is_harm(&failing, ours, Action::Reboot, &["the host of l3c0 is dirty"]));
        assert!(is_harm(&failing, ours, Action::Reboot, &[]));
        assert!(is_harm(&failing, ours, Action::Reboot, &["the root is dirty"]));
        assert!(is_harm(&healthy, ours, Action::Hung, &[]));
    }
    for ours in ["md20 does not assemble", "the volume lost synced data"] {
        assert!(is_harm(&failing, ours, Action::Hung, &[]));
    }
}
