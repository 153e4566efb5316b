//! What is measured: each row's guest and its contenders.

use crate::harness::{Action, Ending, Guest, Root, Setup, System, To, executable};
use std::time::Duration;

/// Hides lines below notice, so that no contender pays the serial port for being talkative.
const QUIET: &str = "dmesg --console-level 6; sync";
const STUBBORN: &str = include_str!("../../tests/guests/stubborn.sh");
const CONTAINERS: &str = include_str!("../../tests/guests/scenarios/scripts/containers.sh");
/// mmap(2) on x86-64, with `MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE`.
const POPULATE: &str = r#"grep -q '\[always]' /sys/kernel/mm/transparent_hugepage/enabled
    perl -e 'sub mark { open(LOG, ">/dev/kmsg"); print LOG "<5>guest: $_[0]\n"; close LOG }
        mark("begins"); syscall(9, 0, 0 + $ARGV[0], 3, 0x8022, -1, 0) != -1 or die; mark("ends")' $bytes"#;
/// All but what keeps the OOM killer away.
const FREE_BYTES: &str = r#"echo 3 >/proc/sys/vm/drop_caches; echo 4096 >/proc/sys/vm/min_free_kbytes
    bytes=$(awk '/^MemFree:/ { printf "%.0f", ($2 - 32768) * 1024 }' /proc/meminfo)"#;
const FILL_TMPFS: &str = "mount -t tmpfs -o size=100% none /mnt; echo '<5>guest: begins' >/dev/kmsg
    dd if=/dev/zero of=/mnt/fill bs=1M count=$((bytes >> 20)) status=none; echo '<5>guest: ends' >/dev/kmsg";
const MIB: f64 = (1 << 20) as f64;

pub struct Row {
    pub name: &'static str,
    pub title: &'static str,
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
    /// The engine, and then the stage in the minimal root.
    EngineAndStage(Load),
    /// `systemctl poweroff` in a full guest, after a script.
    Whole(&'static str),
    Memory(Load, To),
    /// The same with a deadline of so many seconds, these options of `install`, and services that never stop.
    Stuck(u32, &'static str),
    Emergency,
    /// The wipe alone, in a small guest with so many MiB.
    Wipe(u64),
    /// A script that fills the `$bytes` that are free in such a guest.
    Fill(u64, &'static str),
}

/// What the small guest has besides its root on the stack.
#[derive(Clone, Copy, Default)]
struct Load {
    devices: u32,
    mounts: u32,
    processes: u32,
    containers: u32,
    /// How many of the containers are paused.
    paused: u32,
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
    let containers = |containers| Load { containers, paused: containers / 10, ..idle };
    let none_paused = Load { containers: 300, ..idle };
    let loud = |load| Load { is_loud: true, ..load };
    let minimal = "echo rd.shutdown.root=minimal >/etc/pivotdown.conf; pivotdown install";
    let dracut = ("dracut", "test -e /run/initramfs/.need_shutdown");
    let no_pivot = ("systemd with no pivot", "rm /run/initramfs/.need_shutdown");
    let healthy = "pivotdown install; echo rd.shutdown.deadline=30s >/etc/pivotdown.conf";
    vec![
        stage("stage-stack", "Stage: LVM on LUKS on RAID1", idle),
        stage("stage-devices", "Stage: with 100 more dm devices", devices(100)),
        stage("stage-mounts", "Stage: with 1,024 mounts", mounts(1024)),
        stage("loud-stack", "Stage, loud console: LVM on LUKS on RAID1", loud(idle)),
        stage("loud-devices", "Stage, loud console: 100 more dm devices", loud(devices(100))),
        stage("loud-mounts", "Stage, loud console: 1,024 mounts", loud(mounts(1024))),
        engine("engine-idle", "Engine: idle machine", idle),
        engine("engine-busy", "Engine: 1,000 processes and 1,000 mounts", busy),
        both("containers-paused", "Engine and stage: 300 containers, 30 paused", containers(300)),
        both("containers-running", "Engine and stage: 300 containers, none paused", none_paused),
        whole("whole-image", "Request to power off", "pivotdown install", dracut),
        whole("whole-minimal", "Request to power off, minimal root", minimal, no_pivot),
        whole(
            "whole-default",
            "Request to power off, beside no pivot",
            "pivotdown install",
            no_pivot,
        ),
        whole(
            "deadline-healthy",
            "Deadline of 30 s: a healthy machine",
            healthy,
            ("pivotdown with none", "pivotdown install"),
        ),
        stuck(
            "deadline-stuck-5",
            "Deadline of 5 s: a service that never stops, and a writer",
            5,
            "",
        ),
        stuck("deadline-stuck-30", "The same with 30 s", 30, ""),
        stuck("deadline-stuck-60", "The same with 60 s", 60, ""),
        stuck(
            "deadline-engine-5",
            "Deadline of 5 s: the same with the engine installed",
            5,
            "--engine",
        ),
        stuck("deadline-engine-30", "The engine with 30 s", 30, "--engine"),
        stuck("deadline-engine-60", "The engine with 60 s", 60, "--engine"),
        row(
            "deadline-emergency",
            "Emergency power off",
            Method::Emergency,
            &[(no_pivot.0, Method::Whole(no_pivot.1))],
        ),
        row(
            "wipe-faults",
            "Wipe of 3 GiB",
            Method::Wipe(3072),
            &[
                ("faulting in huge pages", Method::Fill(3072, POPULATE)),
                ("dd into a tmpfs", Method::Fill(3072, FILL_TMPFS)),
            ],
        ),
        row(
            "wipe-scale",
            "Wipe of 3 GiB, beside less memory",
            Method::Wipe(3072),
            &[("pivotdown with a quarter", Method::Wipe(768))],
        ),
        scale("scale-mounts", "Stage: 10,000 mounts", mounts(10_000), mounts(1000)),
        scale("scale-devices", "Stage: 1,000 dm devices", devices(1000), devices(100)),
        row(
            "scale-containers",
            "Engine and stage: 3,000 containers",
            Method::EngineAndStage(containers(3000)),
            &[("pivotdown with a tenth", Method::EngineAndStage(containers(300)))],
        ),
        memory("memory-mounts", "Stage's memory: 10,000 mounts", mounts(10_000)),
        memory("memory-devices", "Stage's memory: 1,000 dm devices", devices(1000)),
        row(
            "memory-containers",
            "Engine's and stage's memory: 300 containers",
            Method::Memory(containers(300), To::Engine),
            &[],
        ),
    ]
}

fn row(
    name: &'static str,
    title: &'static str,
    ours: Method,
    peers: &[(&'static str, Method)],
) -> Row {
    let peers = peers.iter().map(|&(name, method)| Contender { name, method }).collect();
    Row { name, title, ours: Contender { name: "pivotdown", method: ours }, peers }
}

fn stage(name: &'static str, title: &'static str, load: Load) -> Row {
    let to = |to| Method::HandOver(load, to);
    let peers = [("systemd-shutdown", to(To::SystemdAsStage)), ("dracut", to(To::Dracut))];
    row(name, title, to(To::Stage), &peers)
}

fn engine(name: &'static str, title: &'static str, load: Load) -> Row {
    let to = |to| Method::HandOver(load, to);
    row(name, title, to(To::Engine), &[("systemd-shutdown", to(To::Systemd))])
}

fn both(name: &'static str, title: &'static str, load: Load) -> Row {
    let peer = ("systemd-shutdown", Method::HandOver(load, To::Systemd));
    row(name, title, Method::EngineAndStage(load), &[peer])
}

fn whole(
    name: &'static str,
    title: &'static str,
    script: &'static str,
    (peer, peer_script): (&'static str, &'static str),
) -> Row {
    row(name, title, Method::Whole(script), &[(peer, Method::Whole(peer_script))])
}

fn stuck(name: &'static str, title: &'static str, seconds: u32, options: &'static str) -> Row {
    row(name, title, Method::Stuck(seconds, options), &[])
}

/// It counts only within `seconds`, with the key gone and the disks clean.
fn bounded(script: &str, request: &str, seconds: u32, limit: Duration) -> Sample {
    let mut guest = Guest::full(System::Debian13, Root::Stack).start();
    guest.run(&format!("{script}; systemctl daemon-reload; {QUIET}; sleep 1"));
    guest.begin_shut_down(request);
    let mut ending = guest.end_within(limit);
    let (value, has_key) = (ending.assert_action(Action::PowerOff).seconds(), ending.key_in_ram(1));
    assert!(value <= seconds.into(), "it took {value} s of {seconds}");
    Sample { value, released: !has_key && ending.inspect().try_run("stack_is_clean").status == 0 }
}

fn scale(name: &'static str, title: &'static str, load: Load, tenth: Load) -> Row {
    let stage = |load| Method::HandOver(load, To::Stage);
    row(name, title, stage(load), &[("pivotdown with a tenth", stage(tenth))])
}

fn memory(name: &'static str, title: &'static str, load: Load) -> Row {
    row(name, title, Method::Memory(load, To::Stage), &[])
}

impl Load {
    fn setup(self) -> Setup {
        let Self { devices, mounts, processes, containers, paused, .. } = self;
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
            format!("{CONTAINERS}start_containers {containers} {paused}"),
        ];
        let counts = [devices, mounts, processes, containers];
        let wanted = counts.into_iter().zip(scripts).filter(|&(count, _)| count > 0);
        let base = match containers {
            0 => Guest::small().on_stack(),
            // The usual root has too few inodes for so many.
            _ => Guest::small()
                .memory(3072)
                .prepare("stack; umount /sysroot; mke2fs -qF -t ext4 -N 65536 /dev/vg/root")
                .prepare("mount /dev/vg/root /sysroot; enter_root /sysroot"),
        };
        wanted.fold(base, |setup, (_, script)| setup.prepare(&script))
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
            Method::EngineAndStage(load) => {
                let mut guest = load.setup().start();
                guest.run(&format!("root_minimal; {QUIET}"));
                guest.begin_hand_over(To::Engine, "poweroff");
                timed(&guest.end_within(limit))
            }
            Method::Whole(script) => {
                let mut guest = Guest::full(System::Debian13, Root::Stack).start();
                // The emulator translates systemd's code anew after a resume: warm it for all alike.
                guest.run(&format!("{script}; systemctl daemon-reload; {QUIET}; sleep 1"));
                guest.begin_shut_down("systemctl poweroff");
                timed(&guest.end_within(limit))
            }
            Method::Stuck(seconds, options) => {
                let script = format!(
                    "{STUBBORN}pivotdown install {options}; stubborn infinity; writer
                     echo rd.shutdown.deadline={seconds} >/etc/pivotdown.conf"
                );
                Some(bounded(&script, "systemctl poweroff", seconds, limit))
            }
            Method::Emergency => Some(bounded(
                "pivotdown install",
                "pivotdown shutdown --deadline 10s now",
                10,
                limit,
            )),
            Method::Wipe(megabytes) => {
                let mut guest = with_memory(megabytes);
                guest.run("options rd.shutdown.wipe=1");
                let ending = guest.hand_over(To::Stage, "poweroff");
                ending.assert_lacks("that is not all");
                Some(judged(
                    &ending,
                    ending.time_of("pivotdown: cleared") - ending.time_of("pivotdown: released"),
                ))
            }
            Method::Fill(megabytes, script) => {
                let mut guest = with_memory(megabytes);
                guest.run(&format!("{FREE_BYTES}; {script}"));
                guest.expect("guest: ends");
                let ending = guest.end_within(Duration::ZERO);
                Some(Sample {
                    value: ending.time_of("guest: ends") - ending.time_of("guest: begins"),
                    released: true,
                })
            }
            Method::Memory(load, to) => Some(peak_memory(load, to)),
        }
    }

    /// Whether a run of ours counts only if it released the root. An engine alone cannot.
    pub fn must_release(&self) -> bool {
        !matches!(self.method, Method::HandOver(_, To::Engine | To::Systemd))
    }
}

/// The host must back each page that a guest touches for the first time, which is slow and erratic.
/// So all are touched once before anything is timed.
fn with_memory(megabytes: u64) -> Guest {
    let mut guest = Guest::small().memory(megabytes).on_stack().start();
    guest.run(&format!("{QUIET}; {FREE_BYTES}; {}", POPULATE.replace("guest: ", "")));
    guest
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
fn peak_memory(load: Load, to: To) -> Sample {
    let mut guest = load.setup().start();
    guest.run(&format!(
        "options rd.break=shutdown; root_minimal; {QUIET}
        mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup; cd /sys/fs/cgroup
        echo +memory >cgroup.subtree_control; mkdir stage; echo 1 >stage/cgroup.procs"
    ));
    guest.begin_hand_over(to, "poweroff");
    guest.expect("shutdown:/# ");
    guest.type_line("/run/guest/busybox mount -t cgroup2 none /tmp");
    guest.type_line("read -r peak </tmp/stage/memory.peak; echo bytes\"=\"$peak,; exit");
    guest.expect("bytes=");
    let peak: u64 = guest.expect(",").parse().expect("the cgroup's peak");
    // The executable's pages were charged before the move.
    let executable = std::fs::metadata(executable()).unwrap().len();
    judged(&guest.end(), (peak + executable) as f64 / MIB)
}
