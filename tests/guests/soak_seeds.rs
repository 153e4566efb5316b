//! A few of the soak's machines, and the control that shows that its checks can fail.

use crate::soak::{Contender, Machine, check, describe, run};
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
#[ignore = "slow"]
fn reboot_ends_with_a_multipath_map_between_a_held_array_and_a_wiped_key() {
    let (outcome, violations) = check(&Machine::from_seed(831), Contender::Pivotdown);
    assert_eq!(violations, [], "{}", outcome.console);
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
