# shellcheck shell=sh
# A process that even SIGKILL cannot end has a file on the root open for writing.

build() {
    ext4 /dev/vdd /healthy 32M
    mkdir /run/freezer
    mount -t cgroup -o freezer freezer /run/freezer
    mkdir /run/freezer/stuck
    cp /run/guest/busybox /run/sleep
    daemon sh -c 'exec /run/sleep 9999 3>/log'
    await grep -qx sleep /proc/$!/comm
    echo $! >/run/freezer/stuck/cgroup.procs
    echo FROZEN >/run/freezer/stuck/freezer.state
    await grep -q FROZEN /run/freezer/stuck/freezer.state
    umount /run/freezer
    sync
}

trouble() { write_data / /healthy; }

verify() {
    verify_stack
    verify_ext4 healthy /dev/vdd
}
