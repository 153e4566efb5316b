# shellcheck shell=sh
# Two vfat file systems with a fresh file are detached lazily and held by the kernel: one on LUKS, and
# one on a plain disk. Nothing in /proc or /sys shows either.

build() {
    start_target
    luks /dev/vdd fat 2
    for device in /dev/mapper/fat /dev/vde; do
        mkfs.vfat -F 16 $device 32768
        mount_as "${device##*/}" $device
        hold_file "${device##*/}" "/mnt/${device##*/}/held"
    done
    sync
}

trouble() {
    keep_dirty
    write_data / /mnt/fat /mnt/vde
    umount -l /mnt/fat /mnt/vde
}

verify() {
    verify_stack
    luks_open /dev/vdd fat
    for device in /dev/mapper/fat /dev/vde; do
        mount_as "${device##*/}" $device
        has_data "${device##*/}" "/mnt/${device##*/}"
    done
}
