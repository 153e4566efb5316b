# shellcheck shell=sh
# The kernel's SCSI target holds a mirror with one leg on LUKS, and one that would outlive its key.

build() {
    start_target
    partitions /dev/vdd 32M 32M
    luks /dev/vdd1 leg 2
    mdadm --create /dev/md1 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 \
        --bitmap internal --assume-clean /dev/mapper/leg /dev/vdd2
    hold_device array /dev/md1
}

trouble() { write_data /; }

verify() {
    verify_stack
    luks_open /dev/vdd1 leg
    verify_whole md1 /dev/mapper/leg /dev/vdd2
}
