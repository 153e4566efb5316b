# shellcheck shell=sh
# The kernel holds a mirror, half of which is another mirror, all on LUKS. reboot(2) writes the upper
# one's bitmap through the lower one.

build() {
    start_target
    partitions /dev/vdd 64M 64M 64M
    for leg in 1 2 3; do luks /dev/vdd$leg leg$leg $((leg + 1)); done
    raid1 /dev/md1 /dev/mapper/leg1 /dev/mapper/leg2
    mdadm --create /dev/md2 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap internal \
        --assume-clean /dev/md1 /dev/mapper/leg3
    fill_and_hold_array /dev/md2
}

trouble() {
    write_data /
}

verify() {
    verify_stack
    for leg in 1 2 3; do luks_open /dev/vdd$leg leg$leg; done
    verify_whole md1 /dev/mapper/leg[12]
    verify_whole md2 /dev/md1 /dev/mapper/leg3
    verify_ext4 held /dev/md2
}
