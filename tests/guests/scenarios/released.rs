//! Storage that must be released whole, with the data written just before found intact.

use super::scenario::{ON_STACK, ROOT_UNMOUNTED, Scenario, ends_within, releases_everything};
use crate::harness::Guest;

/// The script makes a root of its own.
const ELSEWHERE: Scenario = Scenario { base: Guest::small, keys: &[], ..ON_STACK };

const FIRMWARE_RAID: Scenario = Scenario {
    kernel_lines: &["(md11): unmounting", "md11 stopped", "md10 stopped"],
    conduct: |ending| {
        releases_everything(ending);
        ending.assert_order(&["(md11): unmounting", "md11 stopped", "md10 stopped"]);
    },
    ..ELSEWHERE
};

const BUSY_BTRFS: Scenario = Scenario {
    accident: |guest| assert_eq!(guest.monitor("block_set_io_throttle vdd 0 1000000 0 0 0 0"), ""),
    kernel_lines: &["last unmount of filesystem", ROOT_UNMOUNTED, "md0 stopped"],
    conduct: |ending| {
        ends_within(ending, 25.0);
        releases_everything(ending);
    },
    ..ON_STACK
};

scenarios! {
    lvm: ON_STACK;

    inverted: Scenario {
        keys: &[1, 2, 3],
        kernel_lines: &[ROOT_UNMOUNTED, "md1 stopped", "md0 stopped"],
        ..ON_STACK
    };

    bcache: Scenario {
        keys: &[1, 2],
        kernel_lines: &["last unmount of filesystem", "bcache0 stopped", "md0 stopped"],
        ..ON_STACK
    };

    swap: Scenario { keys: &[1, 2], ..ON_STACK };

    live: Scenario { kernel_lines: &["(loop1): unmounting", "(vdb): unmounting"], ..ELSEWHERE };

    ostree: Scenario { keys: &[1], ..ELSEWHERE };

    mounts: Scenario {
        conduct: |ending| releases_everything(ending.assert_lacks("autofs was triggered")),
        ..ON_STACK
    };

    holders: ON_STACK;

    nbd: Scenario {
        keys: &[1],
        kernel_lines: &["(dm-0): unmounting", "nbd0: NBD_DISCONNECT"],
        conduct: |ending| {
            releases_everything(ending.assert_order(&["(dm-0): unmounting", "NBD_DISCONNECT"]));
        },
        ..ELSEWHERE
    };

    iscsi: Scenario {
        keys: &[1],
        kernel_lines: &["(dm-0): unmounting"],
        // A logout removes the disk, which would otherwise be flushed inside reboot(2).
        conduct: |ending| {
            ending.assert_order(&["(dm-0): unmounting", "Synchronizing SCSI cache", "released"]);
            releases_everything(ending);
        },
        ..ELSEWHERE
    };

    nfs: Scenario { kernel_lines: &["(loop0): unmounting"], ..ELSEWHERE };

    fuse: Scenario { keys: &[1], kernel_lines: &["(loop0): unmounting"], ..ELSEWHERE };

    imsm: FIRMWARE_RAID;

    ddf: FIRMWARE_RAID;

    frozen: ON_STACK;

    suspended: ON_STACK;

    btrfs_scrub: BUSY_BTRFS;

    btrfs_replace: Scenario { script: Some("btrfs_scrub"), variables: "replace=yes", ..BUSY_BTRFS };

    core_dump: ON_STACK;

    zram_writeback: ON_STACK;

    cache_in_ram: Scenario { options: "rd.shutdown.timeout.umount=10", ..ON_STACK };

    containers: Scenario {
        options: "rd.shutdown.timeout.kill=60",
        conduct: |ending| {
            ends_within(ending, 30.0);
            releases_everything(ending);
        },
        ..ON_STACK
    };

    impostors: Scenario {
        options: "rd.shutdown.timeout.umount=20",
        conduct: |ending| {
            ends_within(ending, 15.0);
            releases_everything(ending);
        },
        ..ON_STACK
    };
}
