//! The planner and the executor together, on seeded random machines with faults, hangs and stalls.

mod beside_systemd;
pub mod simulator;
pub mod world;

use super::{HOOK_POSITIONS, SavedState, Teardown};
use crate::action::Action;
use crate::gate::Gate;
use crate::options::Options;
use crate::report::{DataState, Keys, Report};
use crate::storage::probe::health::Health;
use crate::storage::{Device, DeviceKind, Goal, Keep, ResourceKey};
use fastrand::Rng;
use simulator::{Fault, Outage, Sign, Simulator};
use std::time::Duration;
use world::World;

/// What systemd passes as the wait after SIGTERM.
const GRACE: Duration = Duration::from_secs(90);
const SEEDS: u64 = 300;
/// For the tests in which minutes pass, tick by tick.
const FEWER_SEEDS: u64 = 40;
/// Longer than every default timeout but that of data.
const LONG: Duration = Duration::from_secs(150);
const SLOW: [Fault; 3] = [
    Fault::Slow(Sign::DirtyDataFalls, LONG),
    Fault::Slow(Sign::DisksComplete, LONG),
    Fault::Slow(Sign::WorkerComputes, LONG),
];

#[derive(Clone)]
struct Trouble<'a> {
    /// About one resource in six gets one of these.
    faults: &'a [Fault],
    /// And about every second disk what this returns.
    outage: fn(&Device, &mut Rng) -> Option<Outage>,
    /// An outage that lasts longer may cost data.
    longest_wait: Duration,
    options: Options,
}

impl Default for Trouble<'_> {
    fn default() -> Self {
        Self {
            faults: &[],
            outage: |_, _| None,
            longest_wait: 4 * LONG,
            options: Options::default(),
        }
    }
}

struct Run {
    before: Vec<ResourceKey>,
    /// What a lasting fault holds.
    stuck: Vec<ResourceKey>,
    machine: Simulator,
    report: Report,
}

fn with_faults(seed: u64, faults: &[Fault]) -> Run {
    run(seed, &Trouble { faults, ..Trouble::default() })
}

/// In every run, all data whose disks answer in time reaches them.
fn run(seed: u64, trouble: &Trouble) -> Run {
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let mut machine = Simulator::new(World::random(&mut random), random.fork());
    let world = &machine.world;
    let before = world.storage();
    let processes =
        world.snapshot.processes.iter().map(|process| ResourceKey::Process(process.pid));
    machine.faults = (before.iter().cloned().chain(processes))
        .filter_map(|key| {
            Some((key, *random.choice(trouble.faults).filter(|_| random.u8(..6) == 0)?))
        })
        .collect();
    machine.outages = (world.snapshot.devices.iter().filter(|device| device.is_disk()))
        .filter_map(|it| {
            Some((it.number, (trouble.outage)(it, &mut random).filter(|_| random.bool())?))
        })
        .collect();
    machine.longest_wait = trouble.longest_wait;
    // As under systemd, an unseen server gets its SIGTERM after 30 s of such an outage.
    let outlasts_server =
        |it: &Outage| it.health == Health::TransportDown && it.until.as_secs() > 25;
    if machine.outages.values().any(|it| outlasts_server(it) && it.until <= trouble.longest_wait) {
        machine.world.servers.clear();
    }
    let lasting = machine.faults.iter().filter(|(_, fault)| fault.lasts());
    let stuck = machine.world.below(lasting.map(|(key, _)| key.clone()).collect());

    let (machine, report) = shut_down(machine, &trouble.options, &mut random);
    Run { before, stuck, machine, report }
}

fn shut_down(machine: Simulator, options: &Options, random: &mut Rng) -> (Simulator, Report) {
    let gate = Gate::new(options, GRACE);
    let mut teardown = Teardown::new(machine, Keep::ShutdownRoot, gate, SavedState::default());
    if random.bool() {
        teardown.reach(Goal::Sync);
        teardown.finish_sync();
    }
    if random.bool() {
        teardown.reach(Goal::Mounts);
        teardown.reach(HOOK_POSITIONS[1].1);
    }
    if !teardown.reach(Goal::Everything) {
        teardown.reach(Goal::Quiesce);
    }
    let mut report = Report::new(Action::Halt);
    teardown.fill_in(&mut report);
    assert_eq!(teardown.machine.writable_data().next(), None, "it was left unwritten");
    (teardown.machine, report)
}

#[test]
fn a_healthy_machine_is_released_without_waiting() {
    for seed in 0..SEEDS {
        let Run { before, machine, report, .. } = with_faults(seed, &[]);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert!(report.released.len() >= before.len());
        assert!(machine.now < Duration::from_secs(1), "{:?}", machine.now);
    }
}

#[test]
fn passing_trouble_and_slow_steps_are_waited_out() {
    let faults = [&[Fault::Flaky(1), Fault::Flaky(5)], &SLOW[..]].concat();
    for seed in 0..SEEDS {
        let Run { machine, report, .. } = with_faults(seed, &faults);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert!(report.problems.iter().all(|it| it.contains("I/O error")), "{:?}", report.problems);
    }
}

#[test]
fn all_that_no_fault_holds_is_released_within_the_timeout() {
    // By default a call that hangs above a live disk is taken to wait for it.
    let (total, options) = (Duration::from_secs(120), Options::of_text("rd.shutdown.timeout=120"));
    let faults = &[Fault::Busy, Fault::Lies, Fault::Hangs, Fault::Flaky(2)];
    let trouble = Trouble { faults, options, ..Trouble::default() };
    let (mut stuck_runs, mut runs_with_a_key_left) = (0, 0);
    for seed in 0..3 * SEEDS {
        let Run { stuck, machine, report, .. } = run(seed, &trouble);
        let left = machine.world.storage();
        let holds_stuck_filesystem = |key: &ResourceKey| {
            let mut held = machine.world.holds.iter().filter(|hold| hold.0 == *key);
            matches!(key, ResourceKey::Mount(_)) && held.any(|hold| stuck.contains(&hold.1))
        };
        for key in &left {
            // A mount may stay under a stuck bind of itself: that costs nothing more.
            assert!(stuck.contains(key) || holds_stuck_filesystem(key), "{key:?} could have gone");
        }
        assert!(machine.now <= total, "{:?}", machine.now);
        assert!(report.left.len() >= left.len());
        assert!(report.left.iter().all(|leftover| !leftover.held_by.is_empty()));
        let mappings = || {
            machine
                .world
                .snapshot
                .devices
                .iter()
                .filter(|it| it.resource_kind() == crate::storage::ResourceKind::Crypt)
        };
        let with_key = mappings().filter(|it| !machine.wiped.contains(&it.number)).count();
        // Only an array that would be degraded keeps a key in RAM, and the report says so.
        assert_eq!(
            report.problems.iter().filter(|it| it.contains("keeps its key")).count(),
            with_key
        );
        if with_key > 0 {
            assert_eq!(report.keys, Keys::Left);
        } else if mappings().next().is_some() {
            assert_ne!(report.keys, Keys::None);
        }
        stuck_runs += u64::from(!left.is_empty());
        runs_with_a_key_left += u64::from(with_key > 0);
    }
    assert!(stuck_runs > SEEDS);
    assert!((1..stuck_runs / 10).contains(&runs_with_a_key_left), "{runs_with_a_key_left}");
}

#[test]
fn faults_and_slow_steps_together_lose_nothing() {
    let faults = [&[Fault::Hangs, Fault::Busy], &SLOW[..]].concat();
    for seed in 0..SEEDS {
        let Run { machine, report, .. } = with_faults(seed, &faults);
        let unmounting =
            machine.world.holds.iter().filter(|hold| matches!(hold.0, ResourceKey::Mount(_)));
        let is_still_slow = |hold: &&(ResourceKey, ResourceKey)| {
            machine.faults.get(&hold.0).is_some_and(|fault| SLOW.contains(fault))
                && !machine.world.storage().contains(&hold.0)
        };
        assert_eq!(unmounting.clone().find(is_still_slow), None);
        assert!(unmounting.count() == 0 || !report.left.is_empty());
    }
}

/// For up to nine minutes.
fn passing_outage(disk: &Device, random: &mut Rng) -> Option<Outage> {
    let health = match disk.kind {
        DeviceKind::RemoteDisk if random.bool() => Health::TransportDown,
        _ => [Health::Alive, Health::Resetting][random.usize(..2)],
    };
    Some(Outage::new(Duration::from_secs(random.u64(1..540)), health))
}

#[test]
fn disks_that_stall_and_come_back_lose_nothing() {
    let trouble = Trouble { outage: passing_outage, ..Trouble::default() };
    let mut long_runs = 0;
    for seed in 0..FEWER_SEEDS {
        let Run { machine, report, .. } = run(seed, &trouble);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert!(machine.dirty.is_empty());
        long_runs += u64::from(machine.now > LONG);
    }
    assert!(long_runs > FEWER_SEEDS / 4, "{long_runs}");
}

#[test]
fn stalls_beside_every_other_fault_lose_nothing() {
    let faults = &[Fault::Hangs, Fault::Busy, Fault::Lies, SLOW[0]];
    let trouble = Trouble { faults, outage: passing_outage, ..Trouble::default() };
    (0..FEWER_SEEDS).for_each(|seed| drop(run(seed, &trouble)));
}

#[test]
fn dead_network_disks_cost_one_timeout_together() {
    let outage = |disk: &Device, _: &mut Rng| {
        disk.is_remote().then_some(Outage::new(Duration::MAX, Health::TransportDown))
    };
    let options = Options::of_text("rd.shutdown.timeout.umount=30");
    let trouble = Trouble { outage, options, ..Trouble::default() };
    let mut runs_with_one = 0;
    for seed in 0..SEEDS {
        let Run { machine, report, .. } = run(seed, &trouble);
        assert_eq!((machine.world.storage(), report.left), (vec![], vec![]));
        assert!(machine.now < Duration::from_secs(35), "{:?}", machine.now);
        assert!(machine.dirty.is_empty() || !report.problems.is_empty());
        runs_with_one += u64::from(!machine.outages.is_empty());
    }
    assert!(runs_with_one > SEEDS / 4, "{runs_with_one}");
}

#[test]
fn a_disk_that_is_silent_for_good_gets_its_timeout_and_is_never_called_safe() {
    let outage = |_: &Device, _: &mut Rng| Some(Outage::new(Duration::MAX, Health::Alive));
    let total = Duration::from_secs(60);
    let with_total =
        Options { total_timeout: Some(total), total_timeout_is_set: true, ..Options::default() };
    for (options, option, least, most) in [
        (Options::default(), "rd.shutdown.timeout.data ended", 4 * LONG, 5 * LONG),
        (with_total, "rd.shutdown.timeout ended", total / 2, 2 * total),
    ] {
        let trouble = Trouble { outage, options, ..Trouble::default() };
        for seed in 0..FEWER_SEEDS / 2 {
            let Run { machine, report, .. } = run(seed, &trouble);
            assert!(machine.now <= most, "{:?}", machine.now);
            if !machine.dirty.is_empty() {
                assert!(machine.now >= least, "{:?}", machine.now);
                assert!(
                    report.problems.iter().any(|it| it.contains(option)),
                    "{:?}",
                    report.problems
                );
                let is_left_at_risk = report.left.iter().any(|it| it.data == DataState::AtRisk);
                assert!(
                    is_left_at_risk || report.problems.iter().any(|it| it.contains("may be lost"))
                );
            }
        }
    }
}
