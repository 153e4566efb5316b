# shellcheck shell=sh
# Services for a full guest that hold a shutdown up.

# stubborn TIMEOUT: a service that ignores SIGTERM.
stubborn() {
    systemd-run --quiet --unit stubborn --property "TimeoutStopSec=$1" \
        sh -c 'trap "" TERM; : >/run/stubborn; exec sleep infinity'
    await test -e /run/stubborn
}

# A service that writes until it is killed, and a file that is not yet on the disk.
writer() {
    systemd-run --quiet --unit writer --property TimeoutStopSec=infinity sh -c 'trap "" TERM
        while :; do dd if=/dev/zero of=/written bs=64k count=16 status=none; sleep 0.5; done'
    await test -s /written
    seq 20000 >/precious
}
