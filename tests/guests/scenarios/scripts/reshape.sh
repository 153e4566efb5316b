# shellcheck shell=sh
# A RAID5 is being reshaped on to a fourth disk. A file that lies across the reshape's position has
# changes that are unwritten.

build() {
    modprobe raid456
    partitions /dev/vdd 24M 24M 24M 24M
    mdadm --create /dev/md1 --run --quiet --level 5 --raid-devices 3 --metadata 1.2 --chunk 64 \
        --bitmap none --data-offset 8M --assume-clean /dev/vdd[123]
    ext4 /dev/md1 /grown
    yes old | head -c 20M >/grown/file
    sync
    mdadm --quiet --add /dev/md1 /dev/vdd4
}

has_begun() {
    read -r sectors _ </sys/block/md1/md/sync_completed
    [ "$sectors" -ge 4096 ] 2>/dev/null
}

trouble() {
    keep_dirty
    echo 150 | tee /proc/sys/dev/raid/speed_limit_min >/proc/sys/dev/raid/speed_limit_max
    mdadm --grow /dev/md1 --raid-devices 4
    await has_begun
    sleep 3
    yes new | head -c 20M | dd of=/grown/file conv=notrunc bs=1M iflag=fullblock status=none
    write_data /
    grep -qx reshape /sys/block/md1/md/sync_action
}

verify() {
    verify_stack
    modprobe raid456
    md_is_clean /dev/vdd1 || fault 'md1 is dirty'
    mdadm --assemble --quiet /dev/md1 /dev/vdd[1-4] || fault 'md1 does not assemble'
    mount_as grown /dev/md1
    yes new | head -c 20M | cmp -s - /mnt/grown/file || fault 'grown lost data'
}
