# shellcheck shell=sh
# An LVM RAID5 has two local members and two on NVMe/TCP, and the network goes.

build() {
    start_target
    modprobe -a dm-raid nvmet-tcp nvme-tcp
    partitions /dev/vdd 32M 32M 32M 32M
    nvme_tcp_disk first /dev/vdd3
    nvme_tcp_disk second /dev/vdd4
    await test -b /dev/nvme0n1 -a -b /dev/nvme1n1
    echo 'devices { filter = ["r|/dev/vdd[34]|"] }' >/etc/lvm/lvmlocal.conf
    vgcreate -q san /dev/vdd[12] /dev/nvme[01]n1
    lvcreate -q -y --type raid5 -i 3 -L 48M -n parity san
    await sh -c 'dmsetup status san-parity | grep -q "AAAA.*idle"'
    ext4 /dev/mapper/san-parity /san
    write_data /san
    sync
}

trouble() {
    write_data /
    seq 90000 >/san/unsynced
    rm /sys/kernel/config/nvmet/ports/1/subsystems/*
    for controller in nvme0 nvme1; do await grep -q connecting /sys/class/nvme/$controller/state; done
}

verify() {
    verify_stack
    modprobe dm-raid
    vgchange -q -ay san >/dev/null || fault 'the LVM RAID does not activate'
    ! dmsetup status san-parity | cut -d ' ' -f 6 | grep -q D || fault 'the LVM RAID is degraded'
    mount_as san /dev/mapper/san-parity
    has_data san /mnt/san
}
