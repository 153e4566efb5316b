//! Storage that does not answer or cannot be released: the shutdown ends, and says what it left.

use super::scenario::{
    ON_STACK, ROOT_UNMOUNTED, Scenario, ends_within, is_debian_11, kernel_logs_unmounts,
    releases_everything, says,
};
use crate::harness::{Ending, Guest};

const TIMEOUT: f64 = 40.0;
const STUCK: Scenario =
    Scenario { options: "rd.shutdown.timeout.umount=8 rd.shutdown.timeout=40", ..ON_STACK };

/// The root cannot be unmounted. Its array is free once the mapping on it has lost its key.
const ROOT_HELD: Scenario =
    Scenario { kernel_lines: &["(vdd): unmounting", "md0 stopped"], ..STUCK };

const DETACHED_FAILING: Scenario = Scenario {
    script: Some("detached_failing"),
    accident: |guest| guest.pull_disk("vdd"),
    conduct: |ending| says(ending, &["released everything", "but data may be lost"]),
    ..STUCK
};

/// The file systems on the healthy `devices` are unmounted or read-only before any wait runs out.
#[track_caller]
fn saves_first(ending: &Ending, devices: &[&str]) {
    let before = ending.console.split("no answer from").next().unwrap();
    for device in devices.iter().filter(|_| kernel_logs_unmounts()) {
        let mut lines = before.lines().filter(|line| line.contains(&format!("EXT4-fs ({device})")));
        let is_safe = |line: &str| line.contains("unmounting") || line.contains(" ro.");
        assert!(lines.any(is_safe), "{device} waited for storage that is dead");
    }
}

scenarios! {
    dead_nfs: Scenario {
        base: Guest::small,
        // The wait must outlast the engine's end of the processes, which it overlaps.
        options: "rd.shutdown.timeout.umount=15 rd.shutdown.timeout=60",
        conduct: |ending| {
            ends_within(ending, 60.0);
            saves_first(ending, &["dm-1", "vdd"]);
            says(ending.assert_lacks("aside"), &["/net", "may be lost"]);
            match is_debian_11() {
                // Before Linux 6.5, the killed writer goes on waiting for the server, and keeps its program's mount.
                true => says(ending, &["left mount /oldroot/usr", "data is safe"]),
                false => says(ending, &["released everything"]),
            }
        },
        ..STUCK
    };

    dead_iscsi: Scenario {
        options: "rd.shutdown.timeout.umount=20",
        conduct: |ending| {
            ends_within(ending, 2.5 * 20.0);
            saves_first(ending, &["dm-1"]);
            for disk in ["sda", "sdb", "sdc", "sdd", "sde"] {
                says(ending, &[disk, "may be lost"]);
            }
        },
        ..STUCK
    };

    dead_nvme_tcp: Scenario {
        keys: &[1, 2],
        kernel_never: &["Oops"],
        // There the controller cannot be deleted, so the request through the mapping goes on hanging.
        excused_on_debian_11: &["key 2 is in RAM"],
        conduct: |ending| {
            if is_debian_11() {
                says(ending, &["/san", "may be lost"]);
                return says(ending, &["key is still in RAM"]);
            }
            ends_within(ending, TIMEOUT);
            says(ending, &["nvme0n1", "may be lost"]);
            says(ending, &["released everything"]);
        },
        ..STUCK
    };

    dead_nbd_and_resync: Scenario {
        options: "rd.shutdown.timeout.umount=8",
        kernel_lines: &[ROOT_UNMOUNTED, "md0 stopped", "md1 stopped"],
        conduct: |ending| {
            ends_within(ending, 2.5 * 8.0);
            says(ending, &["nbd0", "may be lost"]);
        },
        ..STUCK
    };

    full_thin_pool: Scenario {
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            says(ending, &["may be lost"]);
            says(ending, &["released everything"]);
        },
        ..STUCK
    };

    multipath: Scenario {
        accident: |guest| guest.pull_disk("vdd"),
        keys: &[1, 2],
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            says(ending, &["multipath paths", "the kernel had given it up"]);
            says(ending, &["/san", "may be lost"]);
        },
        ..STUCK
    };

    stopped_fuse: Scenario { conduct: |ending| ends_within(ending, TIMEOUT), ..STUCK };

    unkillable: Scenario {
        // Only the total can end this wait.
        options: "rd.shutdown.timeout.umount=0 rd.shutdown.timeout=40",
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            if kernel_logs_unmounts() {
                ending.assert_order(&["(vdd): unmounting", "no answer from"]);
            }
            says(ending, &["left mount /oldroot:", "held by process", "(sleep)", "data is safe"]);
        },
        ..ROOT_HELD
    };

    kernel_holder: Scenario {
        keys: &[1, 2, 3],
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            says(ending, &["left mount /oldroot:", "held by the kernel", "data is safe"]);
            says(ending, &["left crypt served:", "held by the kernel"]);
            says(ending, &["left crypt crypt:", "held by lvm vg-root"]);
            says(ending, &["the volume keys are wiped"]);
        },
        ..ROOT_HELD
    };

    failing_disk: Scenario {
        accident: |guest| guest.pull_disk("vdd"),
        keys: &[1, 2],
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            says(ending, &["ext4 on ", "/failing:", "may be lost"]);
            says(ending, &["xfs on ", "/failing/xfs:", "may be lost"]);
        },
        ..STUCK
    };

    detached_failing_loop_host: DETACHED_FAILING;

    detached_failing_vfat: Scenario { variables: "fstype=vfat", ..DETACHED_FAILING };

    pulled_medium: Scenario {
        base: Guest::small,
        accident: |guest| guest.pull_disk("vdb"),
        kernel_lines: &["(dm-0): unmounting"],
        conduct: |ending| {
            ends_within(ending, TIMEOUT);
            says(ending, &["may be lost"]);
        },
        ..STUCK
    };

    slow_disk: Scenario {
        options: "rd.shutdown.timeout.umount=4 rd.shutdown.timeout=8 rd.shutdown.timeout.hook=4",
        accident: |guest| guest.throttle("vdb", 1 << 20),
        conduct: |ending| {
            assert!(ending.seconds() > 2.0 * 8.0, "the disk was not slow");
            releases_everything(ending);
        },
        ..ON_STACK
    };
}
