# shellcheck shell=sh
# A multipath map queues its writes, and its only path is gone for good.

build() {
    modprobe -a dm-multipath dm-round-robin
    dmsetup create paths --uuid mpath-paths \
        --table '0 65536 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 /dev/vdd 1'
    luks /dev/mapper/paths san 2
    ext4 /dev/mapper/san /san
    sync
}

trouble() {
    write_data /san
    dmsetup message paths 0 fail_path /dev/vdd
    daemon sync -f /san
    write_data /
}
