# shellcheck shell=sh
# A multipath map has one good path, and one that was failed on purpose: it leads to another LUN.

build() {
    modprobe -a dm-multipath dm-round-robin
    dmsetup create paths --uuid mpath-paths \
        --table '0 65536 multipath 1 queue_if_no_path 0 1 1 round-robin 0 2 1 /dev/vdd 1 /dev/vde 1'
    dmsetup message paths 0 fail_path /dev/vde
    ext4 /dev/mapper/paths /san
    sync
}

trouble() { write_data / /san; }

verify() {
    verify_stack
    verify_ext4 san /dev/vdd
    is_blank /dev/vde || fault 'the other LUN was written to'
}
