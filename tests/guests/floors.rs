//! How long systemd-shutdown waits for each kind of outage. These are the floors of `src/gate.rs`.

use crate::harness::{Action, Ending, Guest, To};
use std::time::Duration;

const COMMON: &str = include_str!("scenarios/scripts/common.sh");

const NVME: &str = "start_target; modprobe -a nvmet-tcp nvme-tcp; nvme_tcp_disk test /dev/vdd
    await test -b /dev/nvme0n1; ext4 /dev/nvme0n1 /away 32M; sync; write_data /away
    rm /sys/kernel/config/nvmet/ports/1/subsystems/test
    await grep -q connecting /sys/class/nvme/nvme0/state";

/// systemd-shutdown alone, after `trouble` has begun an outage that never ends.
fn shut_down(trouble: &str) -> Ending {
    let mut guest = Guest::small().on_plain_root().start();
    guest.run(&format!("{COMMON}{trouble}"));
    guest.begin_hand_over(To::Systemd, "poweroff");
    guest.end_within(Duration::from_secs(900))
}

#[track_caller]
fn assert_waits(trouble: &str, seconds: f64) {
    let ending = shut_down(trouble);
    ending.assert_action(Action::PowerOff);
    assert!((seconds..seconds + 10.0).contains(&ending.seconds()), "{} s", ending.seconds());
}

#[test]
fn a_network_disk() {
    assert_waits(NVME, 600.0);
}

#[test]
fn an_nfs_server() {
    assert_waits(
        "mkdir /export; mount -t tmpfs export /export; serve_nfs /export; nfs /export /away
         hide_nfs_server /export; write_and_keep_open /away; cut_network",
        210.0,
    );
}

#[test]
fn a_fuse_daemon() {
    assert_waits(
        "mkdir /source /away; mount -t cgroup2 cgroup /sys/fs/cgroup; mkdir /sys/fs/cgroup/frozen
         daemon bindfs -f /source /away; await mountpoint -q /away
         echo $! >/sys/fs/cgroup/frozen/cgroup.procs
         echo 1 >/sys/fs/cgroup/frozen/cgroup.freeze",
        90.0,
    );
}
