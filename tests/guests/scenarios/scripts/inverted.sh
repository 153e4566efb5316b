# shellcheck shell=sh
# The stack upside down, on top of itself: partitions on md, on LUKS and dm-integrity, on LVM.
# One of the partitions holds a loop file with partitions, and one of those holds LUKS.

build() {
    volume left 96M
    volume right 96M
    luks /dev/mapper/vg-left left 2
    integritysetup format -q --no-wipe /dev/mapper/vg-right
    integritysetup open --integrity-recalculate /dev/mapper/vg-right right
    await is_recalculated
    raid1 /dev/md1 /dev/mapper/left /dev/mapper/right
    partitions /dev/md1 24M 56M
    ext4 /dev/md1p1 /first
    ext4 /dev/md1p2 /second
    truncate -s 40M /second/disk
    losetup -P /dev/loop0 /second/disk
    partitions /dev/loop0 18M 20M
    ext4 /dev/loop0p1 /first/plain
    luks /dev/loop0p2 inner 3
    ext4 /dev/mapper/inner /inner
    sync
}

is_recalculated() {
    dmsetup status right | awk '{ exit $5 != $6 }'
}

trouble() {
    write_data / /first /second /first/plain /inner
}

verify() {
    verify_stack
    luks_open /dev/mapper/vg-left left
    integritysetup open /dev/mapper/vg-right right
    verify_members md1 /dev/mapper/left /dev/mapper/right
    mdadm --assemble --quiet /dev/md1 /dev/mapper/left /dev/mapper/right
    partx -u /dev/md1
    verify_ext4 first /dev/md1p1
    verify_ext4 second /dev/md1p2
    losetup -P /dev/loop0 /mnt/second/disk
    verify_ext4 plain /dev/loop0p1
    luks_open /dev/loop0p2 inner
    verify_ext4 inner /dev/mapper/inner
}
