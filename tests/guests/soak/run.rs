//! Builds one machine in a guest, shuts it down, and collects the evidence.

use super::machine::{DiskFault, Layer, Machine, Transport};
use super::script::{self, STEP_TIMEOUT_SECONDS};
use crate::harness::{Action, Bus, Guest, Setup, To, quote};
use std::collections::BTreeSet;
use std::time::Duration;

const FUNCTIONS: &str =
    concat!(include_str!("../scenarios/scripts/common.sh"), include_str!("soak.sh"));
/// What each disk of a machine is called in the guest that checks it.
const DISK_NAMES: [&str; 4] = ["vdc", "vdd", "vde", "vdf"];
const SLOW_REQUEST: Duration = Duration::from_millis(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Contender {
    Pivotdown,
    /// systemd-shutdown alone, with no pivot.
    Systemd,
    /// systemd-shutdown, and then dracut's script.
    Dracut,
    /// Nobody: the control, which shows that the checks can fail.
    PowerCut,
}

/// What was seen from outside.
#[derive(Debug)]
pub struct Outcome {
    pub action: Action,
    pub console: String,
    /// What the second guest found: `volume lost unsynced data`, `md10 is degraded`.
    pub damage: BTreeSet<String>,
    pub has_key_in_ram: bool,
}

fn setup() -> Setup {
    let keep = format!("printf %s {} >/run/soak.sh", quote(FUNCTIONS));
    // Clearing each page as it is allocated is slow under emulation, and would hide keys from us.
    Guest::small()
        .cmdline("init_on_alloc=0 norandmaps")
        .prepare(&format!("{keep}; . /run/soak.sh; prepare_guest"))
}

/// A guest that is still up after `limit` loses its power.
pub fn run(machine: &Machine, contender: Contender, limit: Duration) -> Outcome {
    let call = |lines: Vec<String>| format!(". /run/soak.sh\n{}", lines.join("\n"));
    let mut guest = setup().start();
    for (disk, transport) in machine.used_disks().iter().enumerate() {
        let bus = match transport {
            Transport::Scsi => Bus::Scsi,
            Transport::Nvme => Bus::Nvme,
            Transport::Usb => Bus::Usb,
            Transport::Virtio | Transport::NvmeTcp | Transport::Nbd => Bus::Virtio,
        };
        guest.attach_with_size(bus, DISK_NAMES[disk], script::disk_kib(machine, disk) << 10);
    }
    guest.run(&call(script::build(machine)));
    let (shutdown_root, to) = match contender {
        Contender::Pivotdown if machine.has_engine => ("root_minimal", To::Engine),
        Contender::Pivotdown => ("root_minimal", To::Stage),
        Contender::Systemd | Contender::PowerCut => (":", To::Systemd),
        Contender::Dracut => ("root_dracut", To::Systemd),
    };
    guest.run(&format!(
        "{shutdown_root}; options rd.shutdown.timeout.umount={STEP_TIMEOUT_SECONDS} \
         rd.shutdown.timeout.data=60 rd.shutdown.timeout.kill=2 rd.shutdown.timeout.hook=2 {}",
        std::env::var("PIVOTDOWN_OPTIONS").unwrap_or_default()
    ));
    guest.run(&call(script::trouble(machine)));
    for (fault, disk) in machine.disk_faults() {
        let served = guest.served(DISK_NAMES[disk]);
        match fault {
            DiskFault::Slow => served.delay_requests(SLOW_REQUEST),
            DiskFault::Stalls => served.stall(2 * STEP_TIMEOUT_SECONDS),
            DiskFault::Dies if machine.disks[disk].is_network() => {}
            DiskFault::Errs | DiskFault::Dies => served.power_off(),
        }
    }
    if contender != Contender::PowerCut {
        guest.begin_hand_over(to, machine.verb);
    }
    let mut ending = guest.end_within(limit);
    let has_key_in_ram = machine.layers.contains(&Layer::Luks) && ending.any_key_in_ram();

    let mut second = ending.inspect_with(&setup());
    let findings = second.run(&call(script::verify(machine)));
    let damage = findings.lines().filter_map(|line| line.strip_prefix("fault: "));
    let damage = damage.map(String::from).collect();
    Outcome { action: ending.action, console: ending.console, damage, has_key_in_ram }
}
