# shellcheck shell=sh
# An ordinary process serves a disk that takes five seconds to sync, and stops serving on SIGTERM.

build() {
    modprobe nbd
    printf '[generic]\n[disk]\nexportname = /dev/vdd\nflush = true\nsync = true\n' >/etc/nbd
    daemon nbd-server -n -C /etc/nbd
    await listens 10809
    nbd-client 127.0.0.1 /dev/nbd0 -name disk
    echo 128 >/sys/block/nbd0/queue/max_sectors_kb
    ext4 /dev/nbd0 /served 32M
    sync
}

trouble() {
    keep_dirty
    yes 0123456789 | head -c 5M >/served/large
    write_data / /served
}

# With its server gone it cannot be unmounted cleanly, by anyone. The journal has the data.
verify() {
    verify_stack
    mount_as served /dev/vdd
    has_data served /mnt/served
    yes 0123456789 | head -c 5M | cmp -s - /mnt/served/large || fault 'the large file lost data'
}
