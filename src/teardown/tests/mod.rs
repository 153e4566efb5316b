//! The planner and the executor together, on seeded random machines with faults and hangs.

mod simulator;
mod world;

use super::{Limits, Memory, PLACES, Teardown};
use crate::action::Action;
use crate::options::Options;
use crate::report::{Keys, Report};
use crate::storage::{Goal, Keep, Key};
use fastrand::Rng;
use simulator::{Fault, Simulator};
use std::collections::HashMap;
use std::time::Duration;
use world::World;

const SEEDS: u64 = 300;

struct Run {
    before: Vec<Key>,
    /// What a lasting fault holds.
    stuck: Vec<Key>,
    machine: Simulator,
    report: Report,
}

/// Gives about one resource in six one of `kinds` of fault.
fn run(seed: u64, kinds: &[Fault]) -> Run {
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let world = World::random(&mut random);
    let before = world.storage();
    let processes = world.snapshot.processes.iter().map(|process| Key::Process(process.pid));
    let faults: HashMap<Key, Fault> = (before.iter().cloned().chain(processes))
        .filter_map(|key| Some((key, *random.choice(kinds).filter(|_| random.u8(..6) == 0)?)))
        .collect();
    let stuck =
        world.below(faults.iter().filter(|it| it.1.lasts()).map(|it| it.0.clone()).collect());
    let has_hooks = random.bool();
    let machine = Simulator::new(world, faults, random);
    let limits = Limits::new(&Options::default());
    let mut teardown = Teardown::new(machine, Keep::ShutdownRoot, limits, Memory::default());
    if has_hooks {
        teardown.reach(Goal::Mounts);
        teardown.reach(PLACES[1].1);
    }
    if !teardown.reach(Goal::Everything) {
        teardown.reach(Goal::Seal);
    }
    let mut report = Report::new(Action::Halt);
    teardown.judge(&mut report);
    Run { before, stuck, machine: teardown.machine, report }
}

#[test]
fn a_healthy_machine_is_released_without_waiting() {
    for seed in 0..SEEDS {
        let Run { before, machine, report, .. } = run(seed, &[]);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert!(report.released.len() >= before.len());
        assert!(machine.now < Duration::from_secs(1), "{:?}", machine.now);
    }
}

#[test]
fn passing_trouble_and_slow_disks_are_waited_out() {
    let beyond_every_limit = Fault::Slow(Duration::from_secs(150));
    for seed in 0..SEEDS {
        let Run { machine, report, .. } =
            run(seed, &[Fault::Flaky(1), Fault::Flaky(5), beyond_every_limit]);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert_eq!(report.problems, [""; 0]);
    }
}

#[test]
fn all_that_no_fault_holds_is_released_within_the_timeout() {
    let mut stuck_runs = 0;
    for seed in 0..3 * SEEDS {
        let Run { stuck, machine, report, .. } =
            run(seed, &[Fault::Busy, Fault::Lies, Fault::Hangs, Fault::Flaky(2)]);
        let left = machine.world.storage();
        let holds_stuck_filesystem = |key: &Key| {
            let mut held = machine.world.holds.iter().filter(|hold| hold.0 == *key);
            matches!(key, Key::Mount(_)) && held.any(|hold| stuck.contains(&hold.1))
        };
        for key in &left {
            // A mount may stay under a stuck bind of itself: that costs nothing more.
            assert!(stuck.contains(key) || holds_stuck_filesystem(key), "{key:?} could have gone");
        }
        assert!(machine.now <= Options::default().total_timeout.unwrap(), "{:?}", machine.now);
        assert!(report.left.len() >= left.len());
        assert!(report.left.iter().all(|leftover| !leftover.held_by.is_empty()));
        for device in machine.world.snapshot.devices.iter().filter(|it| it.kind_name() == "crypt") {
            assert!(machine.sealed.contains(&Key::Device(device.number)), "{device:?} has its key");
            assert_eq!(report.keys, Keys::Wiped);
        }
        stuck_runs += u64::from(!left.is_empty());
    }
    assert!(stuck_runs > SEEDS);
}

#[test]
fn faults_and_slow_disks_together_lose_nothing() {
    for seed in 0..SEEDS {
        let slow = Fault::Slow(Duration::from_secs(150));
        let Run { machine, report, .. } = run(seed, &[Fault::Hangs, Fault::Busy, slow]);
        let hidden = machine.world.holds.iter().filter(|hold| matches!(hold.0, Key::Mount(_)));
        let still_writing = |hold: &&(Key, Key)| {
            machine.faults.get(&hold.0) == Some(&slow) && !machine.world.storage().contains(&hold.0)
        };
        assert_eq!(hidden.clone().find(still_writing), None);
        assert!(hidden.count() == 0 || !report.left.is_empty());
    }
}
