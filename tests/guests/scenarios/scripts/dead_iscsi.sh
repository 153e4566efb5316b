# shellcheck shell=sh
# Five iSCSI disks, each in a session of its own, stop answering with data unwritten.

build() {
    start_iscsi
    partitions /dev/vdd 24M 24M 24M 24M
    partitions /dev/vde 24M
    for part in vdd1 vdd2 vdd3 vdd4 vde1; do iscsi_disk $part /dev/$part; done
    for disk in sda sdb sdc sdd sde; do
        await test -b /dev/$disk
        ext4 /dev/$disk /san/$disk
    done
    leave_initramfs
    sync
}

trouble() {
    write_data / /san/*
    cut_network
}
