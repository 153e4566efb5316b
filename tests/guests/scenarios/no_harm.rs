//! Set-ups in which a teardown that does too much loses what systemd-shutdown alone would keep.

use super::scenario::{ON_STACK, ROOT_UNMOUNTED, Scenario, ends_within, releases_everything, says};
use crate::harness::Bus;

const HELD_RAID5: Scenario = Scenario {
    keys: &[1, 2, 3, 4],
    kernel_never: &["Disk failure"],
    conduct: |ending| {
        says(ending, &["left md md1:", "held by the kernel", "data is unknown"]);
        says(ending, &["the volume keys are wiped"]);
    },
    ..ON_STACK
};

const DETACHED_LOOP_HOSTS: Scenario = Scenario {
    script: Some("detached_loop_hosts"),
    options: "rd.shutdown.timeout.umount=5 rd.shutdown.timeout.data=30",
    kernel_lines: &[ROOT_UNMOUNTED],
    conduct: |ending| {
        ending.assert_lacks("no answer").assert_lacks("may be lost");
        says(ending, &["held by loop loop0"]);
    },
    ..ON_STACK
};

const HELD_ARRAY_ON_LOOPS: Scenario = Scenario {
    script: Some("held_array_on_loops"),
    conduct: |ending| says(ending, &["left md md1:", "held by the kernel"]),
    ..ON_STACK
};

const RAID5_CUT_OFF: Scenario = Scenario {
    script: Some("raid5_cut_off"),
    options: "rd.shutdown.timeout.umount=3",
    kernel_lines: &[ROOT_UNMOUNTED, "md0 stopped", "md1 stopped"],
    conduct: |ending| says(ending, &["released everything", "but data may be lost"]),
    ..ON_STACK
};

scenarios! {
    raid5_cut_off: RAID5_CUT_OFF;

    raid5_without_paths: Scenario {
        script: None,
        accident: |guest| guest.pull_disk("vde"),
        ..RAID5_CUT_OFF
    };

    busy_raid5_cut_off: Scenario { variables: "state=active", ..RAID5_CUT_OFF };

    busy_raid5_with_bitmap_cut_off: Scenario { variables: "state=active bitmap=internal", ..RAID5_CUT_OFF };

    raid5_cut_off_with_a_spare_namespace: Scenario { variables: "spare=yes", ..RAID5_CUT_OFF };

    raid5_offline_paths: Scenario { script: None, ..RAID5_CUT_OFF };

    lvm_raid5_cut_off: Scenario {
        options: "rd.shutdown.timeout.umount=3",
        conduct: |ending| says(ending, &["left ", "/san", "may be lost"]),
        ..ON_STACK
    };

    reshape: Scenario {
        kernel_lines: &["(md1): unmounting", "md1 stopped", ROOT_UNMOUNTED, "md0 stopped"],
        kernel_never: &["kernel BUG", "can't make progress"],
        ..ON_STACK
    };

    snapshot_of_root: ON_STACK;

    held_raid5: HELD_RAID5;

    // md's reboot notifier writes a bitmap's superblock, and logs the failure. No disk sees it.
    held_raid5_with_bitmap: Scenario {
        script: Some("held_raid5"),
        variables: "bitmap=internal",
        kernel_never: &[],
        ..HELD_RAID5
    };

    held_nested_arrays: Scenario {
        keys: &[1, 2, 3, 4],
        conduct: |ending| says(ending, &["the volume keys are wiped"]),
        ..ON_STACK
    };

    held_array_on_multipath: Scenario {
        keys: &[1, 2, 3],
        conduct: |ending| says(ending, &["the volume keys are wiped"]),
        ..ON_STACK
    };

    held_btrfs: Scenario {
        conduct: |ending| {
            says(ending, &["left mount /oldroot/mnt/held:", "data is safe"]);
            says(ending, &["the disk was left alone"]);
        },
        kernel_lines: &[],
        ..ON_STACK
    };

    held_array_on_loops: HELD_ARRAY_ON_LOOPS;

    held_array_on_detached_loops: Scenario { variables: "is_detached=yes", ..HELD_ARRAY_ON_LOOPS };

    half_encrypted_mirror: Scenario {
        kernel_never: &["Disk failure"],
        conduct: |ending| {
            says(ending, &["crypt leg keeps its key", "md1"]);
            says(ending, &["a volume key is still in RAM"]);
        },
        ..ON_STACK
    };

    failed_path: ON_STACK;

    all_paths_failed: Scenario {
        served: &[(Bus::Scsi, "vde"), (Bus::Scsi, "vdf")],
        conduct: |ending| says(ending, &["released everything", "but data may be lost"]),
        ..ON_STACK
    };

    detached_loop_hosts: DETACHED_LOOP_HOSTS;

    detached_loop_hosts_on_vfat: Scenario { variables: "outer=vfat", ..DETACHED_LOOP_HOSTS };

    detached_loop_hosts_on_btrfs: Scenario { variables: "outer=btrfs", ..DETACHED_LOOP_HOSTS };

    detached_vfat: Scenario {
        keys: &[1, 2],
        conduct: |ending| says(ending, &["left crypt fat:", "held by the kernel", "data is synced"]),
        ..ON_STACK
    };

    disk_server: Scenario {
        options: "rd.shutdown.timeout.umount=3",
        accident: |guest| guest.throttle("vdd", 1 << 20),
        conduct: |ending| says(ending, &["released everything"]),
        ..ON_STACK
    };

    inactive_table: ON_STACK;

    reencrypt: Scenario {
        options: "rd.shutdown.timeout.kill=60",
        accident: |guest| guest.throttle("vdd", 1 << 20),
        ..ON_STACK
    };

    interrupted_reencrypt: Scenario {
        script: Some("reencrypt"),
        variables: "interrupted=yes",
        conduct: |ending| {
            ends_within(ending, 25.0);
            says(ending, &["hotzone", "re-encryption"]);
            says(ending, &["released everything"]);
        },
        ..ON_STACK
    };

    suspended_by_live_owner: Scenario {
        conduct: |ending| releases_everything(ending.assert_shows("owner: still suspended")),
        ..ON_STACK
    };
}
