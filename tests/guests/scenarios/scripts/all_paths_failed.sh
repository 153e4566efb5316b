# shellcheck shell=sh
# A multipath map queues with both paths failed, and no multipathd. Both answer, but only one still
# leads to the map's LUN. Nobody is left to say which, so neither may be written to.

build() { modprobe -a dm-multipath dm-round-robin virtio_scsi sd_mod; }

trouble() {
    await test -b /dev/sda -a -b /dev/sdb
    other=/dev/$(grep -l e$ /sys/block/sd?/device/wwid | cut -d / -f 4)
    dmsetup create paths --uuid mpath-3500000000000000f \
        --table '0 65536 multipath 1 queue_if_no_path 0 1 1 round-robin 0 2 1 /dev/sda 1 /dev/sdb 1'
    dmsetup message paths 0 fail_path "$other"
    ext4 /dev/mapper/paths /san
    write_data /san
    sync
    write_data /
    seq 90000 >/san/unsynced
    for path in /dev/sda /dev/sdb; do dmsetup message paths 0 fail_path $path; done
}

verify() {
    verify_stack
    mount_as san /dev/vdf
    has_data san /mnt/san
    is_blank /dev/vde || fault 'the other LUN was written to'
}
