# shellcheck shell=sh
# The kernel's SCSI target holds a RAID5 on three LUKS legs, which is being checked.

build() {
    start_target
    modprobe raid456
    partitions /dev/vdd 64M 64M 64M
    for leg in 1 2 3; do luks /dev/vdd$leg leg$leg $((leg + 1)); done
    mdadm --create /dev/md1 --run --quiet --level 5 --raid-devices 3 --metadata 1.2 \
        --bitmap "${bitmap:-none}" --assume-clean /dev/mapper/leg[123]
    fill_and_hold_array /dev/md1
}

trouble() {
    write_data /
    echo 2000 >/sys/block/md1/md/sync_speed_max
    echo check >/sys/block/md1/md/sync_action
    await grep -q 'check *=' /proc/mdstat
}

verify() {
    verify_stack
    modprobe raid456
    for leg in 1 2 3; do luks_open /dev/vdd$leg leg$leg; done
    verify_whole md1 /dev/mapper/leg[123]
    verify_ext4 held /dev/md1
}
