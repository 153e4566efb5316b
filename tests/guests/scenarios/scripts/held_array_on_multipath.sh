# shellcheck shell=sh
# The kernel holds a mirror of two multipath maps on LUKS. With the keys wiped, each map loses its path
# on the bitmap that reboot(2) writes.

build() {
    start_target
    modprobe -a dm-multipath dm-round-robin
    partitions /dev/vdd 40M 40M
    for leg in 1 2; do
        luks /dev/vdd$leg leg$leg $((leg + 1))
        queueing_map lun$leg 32 /dev/mapper/leg$leg
    done
    mdadm --create /dev/md1 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap internal \
        --assume-clean /dev/mapper/lun[12]
    fill_and_hold_array /dev/md1
}

trouble() {
    write_data /
}

verify() {
    verify_stack
    for leg in 1 2; do luks_open /dev/vdd$leg leg$leg; done
    verify_whole md1 /dev/mapper/leg[12]
    verify_ext4 held /dev/md1
}
