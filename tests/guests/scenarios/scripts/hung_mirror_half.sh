# shellcheck shell=sh
# Half of a mirror ignores every command, until the kernel's error handling gives it up.

build() {
    modprobe sd_mod
    modprobe scsi_debug dev_size_mb=32
    await test -b /dev/sda
    raid1 /dev/md1 /dev/vdd /dev/sda
    ext4 /dev/md1 /mirror
    sync
}

trouble() {
    write_data / /mirror
    echo 8 >/sys/block/sda/device/timeout
    echo 2 >/sys/block/sda/device/eh_timeout
    echo 4 >/sys/bus/pseudo/drivers/scsi_debug/opts
    echo -1 >/sys/bus/pseudo/drivers/scsi_debug/every_nth
}

verify() {
    verify_stack
    md_is_clean /dev/vdd || fault 'the healthy half is dirty'
    mdadm --assemble --quiet --run /dev/md1 /dev/vdd
    verify_ext4 mirror /dev/md1
}
