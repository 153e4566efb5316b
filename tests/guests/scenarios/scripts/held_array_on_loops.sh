# shellcheck shell=sh
# The kernel holds a mirror of two loop files. reboot(2) writes its bitmap, through their file system.

build() {
    start_target
    ext4 /dev/vdd /host 256M
    truncate -s 64M /host/one /host/other
    mdadm --create /dev/md1 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap internal \
        --assume-clean "$(losetup --find --show /host/one)" "$(losetup --find --show /host/other)"
    fill_and_hold_array /dev/md1
}

trouble() {
    write_data / /host
    [ -z "${is_detached:-}" ] || umount -l /host
}

verify() {
    verify_stack
    mount_as host /dev/vdd
    has_data host /mnt/host
    verify_whole md1 "$(losetup --find --show /mnt/host/one)" "$(losetup --find --show /mnt/host/other)"
    verify_ext4 held /dev/md1
}
