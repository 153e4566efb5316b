# shellcheck shell=sh
# The root is on a DDF array, which a write has just marked dirty.

build() { firmware_raid_root ddf; }

trouble() {
    echo 60 >/sys/block/md11/md/safe_mode_delay
    dd if=/dev/zero of=/dirty count=1 conv=fsync status=none
    write_data /
}

verify() {
    for member in /dev/vdb /dev/vdc; do
        mdadm --examine $member | grep -q 'Optimal, Consistent' || fault "$member is marked dirty"
        # As udev would. mdadm 4.4 crashes in `--assemble` of such a container.
        mdadm --incremental --quiet $member
    done
    array=$(awk '/raid1 vd/ { print $1 }' /proc/mdstat)
    [ "$(cat "/sys/block/$array/md/resync_start")" = none ] || fault 'the array resyncs'
    verify_ext4 root "/dev/$array"
}
