//! With the default timeouts: what is waited for, since systemd-shutdown would keep its data, and what
//! is not, since it has none to lose.

use super::scenario::{ON_STACK, Scenario, ends_within, releases_everything, says};
use crate::harness::{Bus, Ending, Guest};

fn waits_it_out(ending: &Ending, notice: &[&str]) {
    assert!(ending.seconds() > 45.0, "the storage was not away");
    says(ending.assert_lacks("no answer").assert_lacks("may be lost"), notice);
}

const OUTAGE_ENDS: Scenario = Scenario {
    script: Some("outage_ends"),
    conduct: |ending| waits_it_out(ending, &["waiting for", "/away", "s more"]),
    ..ON_STACK
};

const BUSY_TARGET: Scenario = Scenario {
    script: Some("busy_target"),
    served: &[(Bus::Scsi, "vdf")],
    accident: |guest| guest.served("vdf").stall(70),
    // The kernel logs the request that it times out, and sends it again.
    conduct: |ending| says(ending.assert_lacks("may be lost"), &["released everything"]),
    ..ON_STACK
};

const IDLE_AND_DEAD: Scenario = Scenario {
    script: Some("idle_and_dead"),
    conduct: |ending| {
        // The stack alone takes about a second.
        ends_within(ending, 1.0 + 5.0);
        says(ending.assert_lacks("may be lost"), &["released everything"]);
        says(ending, &["nothing was unwritten"]);
    },
    ..ON_STACK
};

/// The init's own wait after SIGTERM, in place of the other scenarios' two seconds.
const SAVING: Scenario = Scenario { options: "rd.shutdown.timeout.kill=90", ..ON_STACK };

const FUSE_SAVING: Scenario = Scenario {
    script: Some("fuse_saving"),
    base: || Guest::small().packages("fuse-zip").on_stack(),
    ..SAVING
};

scenarios! {
    nvme_tcp_returns: Scenario { variables: "kind=nvme", ..OUTAGE_ENDS };

    paths_return: Scenario { variables: "kind=multipath", ..OUTAGE_ENDS };

    // TCP's backoff makes it 107 s, for which the writer hangs in its exit.
    nfs_returns: Scenario { variables: "kind=nfs", base: Guest::small, options: "rd.shutdown.timeout.kill=200",
        // The engine waits for the writer first, and says that.
        conduct: |ending| waits_it_out(ending, &["waiting for"]), ..OUTAGE_ENDS };

    busy_nvme_target: Scenario { variables: "kind=nvme", ..BUSY_TARGET };

    busy_nbd_server: Scenario { variables: "kind=nbd", ..BUSY_TARGET };

    idle_and_dead_nvme: Scenario { variables: "kind=nvme", keys: &[1, 2], ..IDLE_AND_DEAD };

    idle_and_dead_multipath: Scenario { variables: "kind=multipath", ..IDLE_AND_DEAD };

    idle_and_dead_nfs: Scenario { variables: "kind=nfs", base: Guest::small, ..IDLE_AND_DEAD };

    fuse_saving: FUSE_SAVING;

    fuse_saving_beside_a_stopped_daemon: Scenario {
        variables: "other=stopped",
        conduct: |ending| says(ending.assert_lacks("may be lost"), &["released everything"]),
        ..FUSE_SAVING
    };

    fuse_saving_though_held: Scenario { variables: "other=held", conduct: |_| {}, ..FUSE_SAVING };

    stuck_mmap: Scenario {
        base: Guest::small,
        conduct: |ending| says(ending.assert_lacks("may be lost"), &["released everything"]),
        ..SAVING
    };

    survivor: Scenario {
        conduct: |ending| {
            assert!(ending.seconds() > 8.0, "it had no SIGTERM");
            releases_everything(ending);
        },
        ..SAVING
    };
}
