# shellcheck shell=sh
# Two of a RAID5's four members are multipath maps that queue, and the disk behind both is pulled.

build() {
    modprobe -a raid456 dm-multipath dm-round-robin
    partitions /dev/vdd 32M 32M
    partitions /dev/vde 32M 32M
    for part in 1 2; do queueing_map lun$part 32 /dev/vde$part; done
    mdadm --create /dev/md1 --run --quiet --level 5 --raid-devices 4 --metadata 1.2 --chunk 16 \
        --bitmap none --assume-clean /dev/vdd[12] /dev/mapper/lun[12]
    ext4 /dev/md1 /san
    write_data /san
    sync
}

trouble() {
    await grep -q clean /sys/block/md1/md/array_state
    write_data /
    keep_dirty
    seq 90000 >/san/unsynced
}

verify() {
    verify_stack
    verify_parity_array /dev/vd[de][12]
}
