//! Disks that are slow or silent, and that the kernel still holds to be alive.

use super::scenario::{ON_STACK, ROOT_UNMOUNTED, Scenario, ends_within, releases_everything, says};
use crate::harness::{Bus, Ending};

const SCSI: Scenario = Scenario {
    script: Some("scsi_disk"),
    served: &[(Bus::Scsi, "vdf")],
    keys: &[1, 2],
    kernel_lines: &["(dm-2): unmounting", ROOT_UNMOUNTED, "md0 stopped"],
    conduct: waits_for_the_disk,
    ..ON_STACK
};

fn waits_for_the_disk(ending: &Ending) {
    says(ending, &["waiting for disk", "/served", "s more"]);
    releases_everything(ending);
}

scenarios! {
    short_stall: Scenario {
        options: "rd.shutdown.timeout.umount=2",
        accident: |guest| guest.served("vdf").stall(15),
        ..SCSI
    };

    stalled_scsi: Scenario { accident: |guest| guest.served("vdf").stall(50), ..SCSI };

    slow_flush: Scenario {
        accident: |guest| guest.served("vdf").slow_flushes(2, 45),
        ..SCSI
    };

    stalled_nvme: Scenario {
        script: Some("nvme_disk"),
        served: &[(Bus::Nvme, "vdf")],
        accident: |guest| guest.served("vdf").stall(135),
        ..SCSI
    };

    flush_past_the_limit: Scenario {
        script: None,
        options: "rd.shutdown.timeout=10",
        accident: |guest| guest.served("vdf").slow_flushes(99, 10),
        keys: &[1],
        kernel_lines: &[ROOT_UNMOUNTED, "md0 stopped"],
        kernel_never: &["Aborting journal", "I/O error"],
        conduct: |ending| {
            // A disk that is deleted is flushed then, and not within reboot(2).
            ending.assert_order(&["not released", "[sda] Synchronizing SCSI cache"]);
            says(ending, &["rd.shutdown.timeout"]);
        },
        ..SCSI
    };

    silent_for_good: Scenario {
        options: "rd.shutdown.timeout.umount=2 rd.shutdown.timeout.data=12",
        accident: |guest| guest.throttle("vdf", 1),
        conduct: |ending| {
            assert!(ending.seconds() > 12.0, "the disk did not get its time");
            ends_within(ending, 40.0);
            says(ending, &["disk vdf", "rd.shutdown.timeout.data"]);
            says(ending, &["left ", "/served", "may be lost"]);
            says(ending, &["a volume key is still in RAM"]);
        },
        ..ON_STACK
    };

    hung_mirror_half: Scenario {
        options: "rd.shutdown.timeout.umount=4",
        kernel_lines: &["(md1): unmounting", "md1 stopped", ROOT_UNMOUNTED, "md0 stopped"],
        conduct: |ending| says(ending.assert_lacks("may be lost"), &["released everything"]),
        ..ON_STACK
    };

    long_eviction: Scenario {
        options: "rd.shutdown.timeout.umount=500ms",
        conduct: |ending| {
            assert!(ending.seconds() > 1.5, "the unmount was not slow");
            releases_everything(ending);
        },
        ..ON_STACK
    };

    unseen_dirty_data: Scenario {
        options: "rd.shutdown.timeout.umount=3",
        accident: |guest| guest.throttle("vdd", 1 << 20),
        ..ON_STACK
    };
}
