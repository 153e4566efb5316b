# shellcheck shell=sh
# A disk answers only with errors, under ext4 on LUKS and under xfs, both with data unwritten.

build() {
    modprobe xfs
    partitions /dev/vdd 32M 320M
    luks /dev/vdd1 failing 2
    ext4 /dev/mapper/failing /failing
    mkfs.xfs -q -K /dev/vdd2
    mkdir /failing/xfs
    mount /dev/vdd2 /failing/xfs
    ext4 /dev/vde /failing/xfs/healthy 32M
    sync
}

trouble() { write_data / /failing /failing/xfs /failing/xfs/healthy; }

verify() {
    verify_stack
    verify_ext4 healthy /dev/vde
}
