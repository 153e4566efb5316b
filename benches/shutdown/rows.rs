//! What is measured: each row's guest, its contenders and its target.

use crate::harness::{Action, Ending, Guest, Root, Setup, System, To, executable};
use std::time::Duration;

/// Hides lines below notice, so that no contender pays the serial port for being talkative.
const QUIET: &str = "dmesg --console-level 6; sync";
const MIB: f64 = (1 << 20) as f64;

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
    /// The most that ours may take: a share of the fastest peer's time or, with no peer, MiB.
    pub target: f64,
    pub ours: Contender,
    pub peers: Vec<Contender>,
}

pub struct Contender {
    pub name: &'static str,
    method: Method,
}

#[derive(Clone, Copy)]
enum Method {
    HandOver(Load, To),
    /// `systemctl poweroff` in a full guest, after a script.
    Whole(&'static str),
    Memory(Load),
}

/// What the small guest has besides its root on the stack.
#[derive(Clone, Copy, Default)]
struct Load {
    devices: u32,
    mounts: u32,
    processes: u32,
    /// The serial console shows informational lines too, as after a boot without `quiet`.
    is_loud: bool,
}

pub struct Sample {
    pub value: f64,
    /// The root was unmounted and the volume key is gone.
    pub released: bool,
}

pub fn all() -> Vec<Row> {
    let idle = Load::default();
    let devices = |devices| Load { devices, ..idle };
    let mounts = |mounts| Load { mounts, ..idle };
    let busy = Load { mounts: 1000, processes: 1000, ..idle };
    let loud = |load| Load { is_loud: true, ..load };
    let minimal = "echo rd.shutdown.root=minimal >/etc/pivotdown.conf; pivotdown install";
    let dracut = ("dracut", "test -e /run/initramfs/.need_shutdown");
    let no_pivot = ("systemd with no pivot", "rm /run/initramfs/.need_shutdown");
    vec![
        stage("stage-stack", "Stage: LVM on LUKS on RAID1", idle, 0.5),
        stage("stage-devices", "Stage: with 100 more dm devices", devices(100), 0.2),
        stage("stage-mounts", "Stage: with 1,024 mounts", mounts(1024), 0.05),
        stage("loud-stack", "Stage, loud console: LVM on LUKS on RAID1", loud(idle), 0.5),
        stage("loud-devices", "Stage, loud console: 100 more dm devices", loud(devices(100)), 0.2),
        stage("loud-mounts", "Stage, loud console: 1,024 mounts", loud(mounts(1024)), 0.05),
        engine("engine-idle", "Engine: idle machine", idle, 1.0),
        engine("engine-busy", "Engine: 1,000 processes and 1,000 mounts", busy, 0.5),
        whole("whole-image", "Request to power off", "pivotdown install", dracut, 0.5),
        whole("whole-minimal", "Request to power off, minimal root", minimal, no_pivot, 1.2),
        scale("scale-mounts", "Stage: 10,000 mounts", mounts(10_000), mounts(1000)),
        scale("scale-devices", "Stage: 1,000 dm devices", devices(1000), devices(100)),
        memory("memory-mounts", "Stage's memory: 10,000 mounts", mounts(10_000)),
        memory("memory-devices", "Stage's memory: 1,000 dm devices", devices(1000)),
    ]
}

fn row(
    (name, title, target): (&'static str, &'static str, f64),
    ours: Method,
    peers: &[(&'static str, Method)],
) -> Row {
    let peers = peers.iter().map(|&(name, method)| Contender { name, method }).collect();
    Row { name, title, target, ours: Contender { name: "pivotdown", method: ours }, peers }
}

fn stage(name: &'static str, title: &'static str, load: Load, target: f64) -> Row {
    let to = |to| Method::HandOver(load, to);
    let peers = [("systemd-shutdown", to(To::SystemdAsStage)), ("dracut", to(To::Dracut))];
    row((name, title, target), to(To::Stage), &peers)
}

fn engine(name: &'static str, title: &'static str, load: Load, target: f64) -> Row {
    let to = |to| Method::HandOver(load, to);
    row((name, title, target), to(To::Engine), &[("systemd-shutdown", to(To::Systemd))])
}

fn whole(
    name: &'static str,
    title: &'static str,
    script: &'static str,
    (peer, peer_script): (&'static str, &'static str),
    target: f64,
) -> Row {
    row((name, title, target), Method::Whole(script), &[(peer, Method::Whole(peer_script))])
}

fn scale(name: &'static str, title: &'static str, load: Load, tenth: Load) -> Row {
    let stage = |load| Method::HandOver(load, To::Stage);
    row((name, title, 12.0), stage(load), &[("pivotdown with a tenth", stage(tenth))])
}

fn memory(name: &'static str, title: &'static str, load: Load) -> Row {
    row((name, title, 32.0), Method::Memory(load), &[])
}

impl Load {
    fn setup(self) -> Setup {
        let Self { devices, mounts, processes, .. } = self;
        let scripts = [
            format!(
                "seq {devices} | awk '{{ printf \"d%d,,,rw,0 8 linear /dev/vdd %d;\", $1, $1 * 8 }}' |
                    sed 's/;$//' | dmsetup create --concise"
            ),
            format!(
                "seq -f /mnt/%g {mounts} | xargs mkdir
                seq -f 'none /mnt/%g tmpfs size=4k' {mounts} >/run/fstab
                mount --all --no-mtab --internal-only --fstab /run/fstab
                test $(grep -c ' /mnt/' /proc/mounts) = {mounts}"
            ),
            format!(
                "for _ in $(seq {processes}); do /run/guest/busybox sleep 99999 >/dev/null 2>&1 & done
                await sh -c 'test $(pgrep -cx busybox) -ge {processes}'"
            ),
        ];
        let wanted = [devices, mounts, processes].into_iter().zip(scripts).filter(|&(n, _)| n > 0);
        wanted.fold(Guest::small().on_stack(), |setup, (_, script)| setup.prepare(&script))
    }
}

impl Contender {
    /// `None` if the guest is still up after `limit`.
    pub fn measure(&self, limit: Duration) -> Option<Sample> {
        match self.method {
            Method::HandOver(load, to) => {
                let mut guest = load.setup().start();
                guest.run(if load.is_loud { "sync" } else { QUIET });
                guest.begin_hand_over(to, "poweroff");
                timed(&guest.end_within(limit))
            }
            Method::Whole(script) => {
                let mut guest = Guest::full(System::Debian13, Root::Stack).start();
                // The emulator translates systemd's code anew after a resume: warm it for all alike.
                guest.run(&format!("{script}; systemctl daemon-reload; {QUIET}; sleep 1"));
                guest.begin_shut_down("systemctl poweroff");
                timed(&guest.end_within(limit))
            }
            Method::Memory(load) => Some(peak_memory(load)),
        }
    }

    /// Whether a run of ours counts only if it released the root. An engine alone cannot.
    pub fn must_release(&self) -> bool {
        !matches!(self.method, Method::HandOver(_, To::Engine | To::Systemd))
    }
}

fn timed(ending: &Ending) -> Option<Sample> {
    (ending.action != Action::Hung).then(|| judged(ending, ending.seconds()))
}

fn judged(ending: &Ending, value: f64) -> Sample {
    ending.assert_action(Action::PowerOff);
    // The console is quiet, but the kernel's log is in RAM.
    let released = ending.in_ram("EXT4-fs (dm-1): unmounting filesystem") && !ending.key_in_ram(1);
    Sample { value, released }
}

/// The peak of a cgroup that holds PID 1 and its workers, read at the last break point.
fn peak_memory(load: Load) -> Sample {
    let mut guest = load.setup().start();
    guest.run(&format!(
        "options rd.break=shutdown; root_minimal; {QUIET}
        mount -t cgroup2 none /sys/fs/cgroup; cd /sys/fs/cgroup
        echo +memory >cgroup.subtree_control; mkdir stage; echo 1 >stage/cgroup.procs"
    ));
    guest.begin_hand_over(To::Stage, "poweroff");
    guest.expect("shutdown:/# ");
    guest.type_line("/run/guest/busybox mount -t cgroup2 none /tmp");
    guest.type_line("read -r peak </tmp/stage/memory.peak; echo bytes\"=\"$peak,; exit");
    guest.expect("bytes=");
    let peak: u64 = guest.expect(",").parse().expect("the cgroup's peak");
    // The executable's pages were charged before the move.
    let executable = std::fs::metadata(executable()).unwrap().len();
    judged(&guest.end(), (peak + executable) as f64 / MIB)
}
