# shellcheck shell=sh
# A volume is striped over an array that resyncs, and an nbd disk whose network is gone.

build() {
    modprobe nbd
    initramfs /usr/bin/nbd-server
    printf '[generic]\n[disk]\nexportname = /dev/vdf\n' >/run/boot/etc/nbd
    storage_daemon /usr/bin/nbd-server -C /etc/nbd -p /run/nbd.pid
    await listens 10809
    nbd-client 127.0.0.1 /dev/nbd0 -name disk
    leave_initramfs
    echo 1000 >/proc/sys/dev/raid/speed_limit_max
    mdadm --create /dev/md1 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap none /dev/vdd /dev/vde
    dmsetup create both --table '0 65536 striped 2 8 /dev/md1 0 /dev/nbd0 0'
    ext4 /dev/mapper/both /both
    sync
}

trouble() {
    grep -q resync /sys/block/md1/md/sync_action
    write_data / /both
    cut_network
}
