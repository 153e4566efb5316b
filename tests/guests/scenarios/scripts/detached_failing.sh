# shellcheck shell=sh
# A disk answers only with errors, under a file system that is detached lazily and has data unwritten.
# No sync of ours has a path to it, and it goes with its last holder.

build() {
    if [ "${fstype:-ext4}" = ext4 ]; then
        ext4 /dev/vdd /mnt/failing 64M
        truncate -s 1M /mnt/failing/image
        losetup --find /mnt/failing/image
    else
        mkfs.vfat -F 16 /dev/vdd 65536 >/dev/null
        mount_as failing /dev/vdd
        daemon sh -c 'cd /mnt/failing; exec sleep 9999'
    fi
    sync
}

trouble() {
    keep_dirty
    write_data / /mnt/failing
    umount -l /mnt/failing
}
