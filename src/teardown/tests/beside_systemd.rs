//! With the default options, whatever a model of systemd-shutdown keeps, we keep.
//!
//! `PIVOTDOWN_SEEDS` sets the number of machines.

use super::shut_down;
use super::simulator::{Outage, Simulator};
use super::world::World;
use crate::options::Options;
use crate::storage::probe::health::Health;
use crate::storage::{Backing, Device, DeviceKind, DeviceNumber, ResourceKey};
use fastrand::Rng;
use std::time::Duration;

const SYNC: Duration = Duration::from_secs(30);
const STEP: Duration = Duration::from_secs(90);
/// Where it would wait longer, `rd.shutdown.timeout.data` applies.
const FOR_EVER: Duration = Duration::from_secs(600);

/// A RAID5 that loses a second member long after the first.
const RARE_SEEDS: [u64; 1] = [3828];

fn seeds() -> std::ops::Range<u64> {
    let range = std::env::var("PIVOTDOWN_SEEDS").unwrap_or("500".into());
    let (first, end) = range.split_once("..").unwrap_or(("0", &range));
    first.parse().unwrap()..end.parse().unwrap()
}

/// systemd-shutdown, step by step, as tests/guests/floors.rs has seen it. Returns when it gives up
/// what waits for `away`: an outage that has ended by then costs no data.
fn systemd_gives_up(world: &World, away: DeviceNumber) -> Duration {
    // Its first sync, and then the waits after SIGTERM and after SIGKILL, for that sync's process.
    let before_unmounting = SYNC + STEP * 2;
    let server = world.snapshot.mounts.iter().find(|it| it.filesystem == away).map(Backing::of);
    match server {
        // SIGKILL for the daemon.
        Some(Backing::Fuse) => SYNC + STEP,
        // MNT_FORCE, and a last sync.
        Some(Backing::Network) => before_unmounting + SYNC,
        // Four tries at each remount, a last sync, and then reboot(2).
        _ => FOR_EVER.min(before_unmounting + STEP * 4 + SYNC),
    }
}

/// What may be away: disks, multipath maps, and the servers of NFS and FUSE.
fn may_be_away(world: &World) -> Vec<(DeviceNumber, Option<&Device>)> {
    let devices = world.snapshot.devices.iter().filter(|it| it.is_disk() || it.is_multipath());
    let servers = world.snapshot.mounts.iter().filter(|it| Backing::of(it).has_server());
    let devices = devices.map(|it| (it.number, Some(it)));
    devices.chain(servers.map(|mount| (mount.filesystem, None))).collect()
}

fn random_outage(device: Option<&Device>, random: &mut Rng) -> Outage {
    // On either side of each floor, or for good.
    let near = *random.choice(&[10, 30, 120, 240, 600, 100_000]).unwrap();
    let until = Duration::from_secs(random.u64(near - 9..near + 9));
    let is_remote = device.is_some_and(|it| it.kind == DeviceKind::RemoteDisk);
    let health =
        if is_remote && random.u8(..4) > 0 { Health::TransportDown } else { Health::Alive };
    Outage { until, health, shows_requests: health == Health::Alive && random.u8(..4) > 0 }
}

#[test]
fn whatever_systemd_keeps_we_keep() {
    let (mut waited_out, mut given_up, mut saved) = (0, 0, 0);
    for seed in seeds().chain(RARE_SEEDS) {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut machine = Simulator::new(World::with_servers(&mut random), random.fork());
        let mut filesystems: Vec<_> = machine.dirty.keys().copied().collect();
        filesystems.sort_unstable();
        filesystems
            .iter()
            .filter(|_| random.u8(..3) == 0)
            .for_each(|it| _ = machine.dirty.remove(it));
        for (number, device) in may_be_away(&machine.world) {
            // systemd kills an unseen server before an outage of its disk can end.
            let is_served = machine.world.servers.iter().any(|server| server.1 == number);
            if random.u8(..4) == 0 && !is_served {
                machine.outages.insert(number, random_outage(device, &mut random));
            }
        }
        // Behind another outage, a sync gets no further before that server is killed.
        if !machine.outages.is_empty() {
            machine.world.servers.clear();
        }
        let outages = machine.outages.keys();
        machine.longest_waits =
            outages.map(|&it| (it, systemd_gives_up(&machine.world, it))).collect();
        saved += machine.world.savers.len();

        // The simulator fails at any step that loses what the model keeps.
        let (machine, report) = shut_down(machine, &Options::default(), &mut random);
        assert!(machine.world.savers.is_empty(), "{:?} have not saved", machine.world.savers);
        let has_lost = !machine.dirty.is_empty();
        assert!(!has_lost || !report.given_up.is_empty(), "the report gives no reason");
        assert!(!has_lost || !report.problems.is_empty() || !report.left.is_empty());
        assert!(machine.now < FOR_EVER * 4, "{:?}", machine.now);
        given_up += u64::from(has_lost);
        waited_out += u64::from(!has_lost && machine.now > SYNC * 4);
    }
    let few = seeds().count() as u64 / 20;
    assert!(
        waited_out > few && given_up > few && saved as u64 > few,
        "{waited_out} {given_up} {saved}"
    );
}

#[test]
fn dead_network_storage_with_nothing_unwritten_costs_five_seconds_and_no_warning() {
    let mut runs = 0;
    for seed in seeds() {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut world = World::with_servers(&mut random);
        // As the engine finds it after its kill.
        let holders = world.snapshot.processes.iter().filter(|it| !it.mounts.is_empty());
        for pid in holders.map(|it| it.pid).collect::<Vec<_>>() {
            world.savers.remove(&pid);
            world.release(&ResourceKey::Process(pid));
        }
        world.servers.clear();
        world.savers.values_mut().for_each(|saver| saver.takes = Duration::ZERO);
        let has_fuse = !world.savers.is_empty();
        let mut machine = Simulator::new(world, random.fork());
        let world = &machine.world;
        // An array, a loop device or swap has a state of its own to write. A daemon may save anywhere.
        let is_plain = |number| {
            let mut stacked = world.snapshot.devices.iter().filter(|it| {
                matches!(it.kind, DeviceKind::Md { .. } | DeviceKind::Loop { .. })
                    || it.is_suspended()
            });
            let mut swaps = world.snapshot.swaps.iter().filter_map(|swap| swap.device);
            let is_on_it = |top| world.devices_below(ResourceKey::Device(top)).contains(&number);
            !stacked.any(|it| is_on_it(it.number)) && !swaps.any(is_on_it)
        };
        let is_network =
            |device: Option<&Device>| device.is_none_or(|it| it.kind != DeviceKind::Disk);
        let is_fuse = |number| world.savers.values().any(|it| it.serves == Some(number));
        let mut dead = may_be_away(world);
        dead.retain(|&(number, device)| {
            is_network(device) && is_plain(number) && (!has_fuse || is_fuse(number))
        });
        let Some(&(dead, device)) = random.choice(&dead) else { continue };
        let health =
            if device.is_some_and(Device::is_disk) { Health::TransportDown } else { Health::Alive };
        machine.outages.insert(dead, Outage::new(Duration::MAX, health));
        machine.dirty.retain(|_, devices| !devices.contains(&dead));

        let (machine, report) = shut_down(machine, &Options::default(), &mut random);
        assert_eq!((machine.world.storage(), report.left, report.problems), Default::default());
        assert!(machine.now <= Duration::from_secs(5), "{:?}", machine.now);
        assert!(report.given_up.iter().all(|it| it.ends_with("nothing was unwritten")));
        runs += u64::from(!report.given_up.is_empty());
    }
    assert!(runs > seeds().count() as u64 / 4, "{runs}");
}
