//! The whole sequence on seeded random machines, with any deadline, hooks, hangs and crashes.

mod host;

use super::ending::KEYS_MAY_STAY;
use super::sequence::{self, Entry};
use crate::budget::Budget;
use crate::hooks::Phase;
use crate::report::{HookResult, Keys};
use crate::storage::ResourceKind;
use crate::storage::probe::health::Health;
use crate::teardown::tests::simulator::{Fault, Outage};
use fastrand::Rng;
use host::{Event, Mishap, SimulatedHost};
use std::time::Duration;

const SEEDS: u64 = 400;
const ENTRIES: [Entry; 4] = [Entry::Engine, Entry::BesideInit, Entry::Emergency, Entry::Stage];

/// A machine with hooks in each phase, of which some never end.
fn machine(seed: u64) -> (SimulatedHost, Rng) {
    println!("seed {seed}");
    let mut random = Rng::with_seed(seed);
    let mut host = SimulatedHost::new(&mut random);
    for phase in [Phase::SystemShutdown, Phase::PreShutdown, Phase::Shutdown, Phase::Last] {
        for _ in 0..random.usize(..4) {
            let takes = [Duration::from_millis(random.u64(..2000)), Duration::MAX];
            host.add_hook(phase, takes[usize::from(random.u8(..4) == 0)]);
        }
    }
    host.options.wipe = random.bool();
    host.has_stubborn_process = random.bool();
    host.pivot_fails = random.u8(..8) == 0;
    (host, random)
}

fn add_trouble(host: &mut SimulatedHost, random: &mut Rng) {
    for _ in 0..random.usize(..4) {
        let mishap = [Mishap::Crash, Mishap::Hang][random.usize(..2)];
        host.mishaps.get_mut().push((random.usize(..60), mishap));
    }
    let machine = host.machine.get_mut();
    machine.longest_wait = Duration::ZERO;
    let mut is_hit = || random.u8(..12) == 0;
    machine.faults = (machine.world.storage().into_iter())
        .filter_map(|key| is_hit().then_some((key, Fault::Hangs)))
        .collect();
    let disks = machine.world.snapshot.devices.iter().filter(|it| it.is_disk() && is_hit());
    machine.outages =
        disks.map(|it| (it.number, Outage::new(Duration::MAX, Health::Alive))).collect();
    // A deadline outranks the data.
    machine.dirty.clear();
}

/// A sync follows the last writer, and each key is wiped or announced. Returns whether one is left.
#[track_caller]
fn assert_ended_well(host: &SimulatedHost) -> bool {
    let events = host.events.borrow();
    assert_eq!(events.iter().position(|it| *it == Event::Reboot), Some(events.len() - 1));
    let last = events.iter().rfind(|it| matches!(it, Event::Wrote(_) | Event::Synced));
    assert_eq!(last, Some(&Event::Synced), "{events:?}");

    let machine = host.machine.borrow();
    let mut devices = machine.world.snapshot.devices.iter();
    let has_key = devices
        .any(|it| it.resource_kind() == ResourceKind::Crypt && !machine.wiped.contains(&it.number));
    let is_announced =
        [KEYS_MAY_STAY, "a volume key is still in RAM"].into_iter().any(host::was_logged);
    assert!(!has_key || is_announced);
    has_key
}

#[test]
fn with_any_deadline_reboot_comes_in_time_after_a_sync_and_no_key_stays_in_silence() {
    let (mut with_a_key_left, mut restarted, mut given_up) = (0, 0, 0);
    for seed in 0..SEEDS {
        let (mut host, mut random) = machine(seed);
        add_trouble(&mut host, &mut random);
        let length = Duration::from_secs(*random.choice(&[3, 5, 11, 30, 60, 90, 200]).unwrap());
        let budget = Budget::new(Duration::ZERO, length);
        let for_services = budget.time_for_services(Duration::ZERO, 0, false);
        host.machine.get_mut().now = for_services * random.u32(..=4) / 4;
        sequence::shut_down(&host, *random.choice(&ENTRIES).unwrap(), budget);
        let now = host.machine.borrow().now;
        assert!(now < length, "{now:?} of {length:?}");
        with_a_key_left += u64::from(assert_ended_well(&host));
        restarted += u64::from(host::was_logged("the teardown "));
        given_up += u64::from(host::was_logged("giving up; data may be lost"));
    }
    println!("{with_a_key_left} with a key left, {restarted} restarted, {given_up} given up");
    assert!((1..SEEDS / 8).contains(&with_a_key_left) && restarted > SEEDS / 4 && given_up > 0);
}

#[test]
fn without_a_deadline_crashes_and_hangs_end_the_same_way() {
    for seed in 0..SEEDS / 4 {
        let (mut host, mut random) = machine(seed);
        add_trouble(&mut host, &mut random);
        host.options = crate::options::Options::of_text("rd.shutdown.timeout=60");
        sequence::shut_down(&host, *random.choice(&ENTRIES).unwrap(), Budget::UNLIMITED);
        assert_ended_well(&host);
    }
}

#[test]
fn a_healthy_machine_loses_no_data_no_key_and_no_pivot_however_late_it_starts() {
    for seed in 0..SEEDS / 2 {
        let (mut host, mut random) = machine(seed);
        let budget = Budget::new(Duration::ZERO, Duration::from_secs(random.u64(11..600)));
        let is_past_its_end = random.bool();
        host.machine.get_mut().now = match is_past_its_end {
            true => Duration::from_secs(1000),
            false => budget.time_for_services(Duration::ZERO, 0, false),
        };
        sequence::shut_down(&host, Entry::Engine, budget);
        let has_key = assert_ended_well(&host);
        assert_eq!(host.machine.borrow().writable_data().next(), None);
        let report = host.stored.borrow().clone().unwrap();
        // Where the root's key would degrade an array, it stays.
        assert!(!has_key || (report.keys == Keys::Left && !report.left.is_empty()));
        assert!(is_past_its_end || host.pivot_fails || report.left.is_empty(), "{report:?}");
    }
}

#[test]
fn neither_a_stubborn_process_nor_hanging_hooks_cost_the_hook_of_a_ups() {
    for seed in 0..SEEDS / 8 {
        let mut host = SimulatedHost::new(&mut Rng::with_seed(seed));
        host.has_stubborn_process = true;
        (0..3).for_each(|_| _ = host.add_hook(Phase::PreShutdown, Duration::MAX));
        let ups = [Phase::SystemShutdown, Phase::Last]
            .map(|it| host.add_hook(it, Duration::from_secs(3)));
        sequence::shut_down(
            &host,
            Entry::Engine,
            Budget::new(Duration::ZERO, Duration::from_secs(90)),
        );
        assert!(!assert_ended_well(&host) && host.machine.borrow().world.storage().is_empty());
        assert!(ups.into_iter().all(|name| host.events.borrow().contains(&Event::Ended(name))));
    }
}

#[test]
fn a_last_hook_that_fails_is_in_the_report() {
    let mut host = SimulatedHost::new(&mut Rng::with_seed(0));
    let name = host.add_hook(Phase::Last, Duration::MAX);
    sequence::shut_down(&host, Entry::Stage, Budget::UNLIMITED);
    let run = host.stored.take().unwrap().hooks.pop().unwrap();
    assert_eq!((run.name, run.result), (name, HookResult::TimedOut));
}
