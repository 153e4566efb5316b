# shellcheck shell=sh
# A thin pool, both kinds of snapshot and a write-back cache, under ext4, xfs and vfat.

build() {
    modprobe -a dm-thin-pool dm-snapshot dm-cache dm-cache-smq xfs
    lvcreate -q -y -L 128M -T vg/pool -V 320M -n thin
    mkfs.xfs -q -K /dev/mapper/vg-thin
    lvcreate -q -y -s -kn -n thinshot vg/thin
    mkdir /thin /thinshot /origin /copy
    mount /dev/mapper/vg-thin /thin
    mount -o nouuid /dev/mapper/vg-thinshot /thinshot

    volume origin 16M
    mkfs.vfat /dev/mapper/vg-origin
    lvcreate -q -y -s -L 16M -n copy vg/origin
    mount /dev/mapper/vg-origin /origin
    mount /dev/mapper/vg-copy /copy

    volume cached 32M
    lvcreate -q -y --type cache --cachemode writeback -L 16M -n fast vg/cached
    ext4 /dev/mapper/vg-cached /cached
    sync
}

trouble() {
    write_data / /thin /thinshot /origin /copy /cached
}

verify() {
    modprobe -a dm-thin-pool dm-snapshot dm-cache dm-cache-smq xfs
    verify_stack
    for thin in thin thinshot; do
        xfs_logprint -t /dev/mapper/vg-$thin | grep -q '<CLEAN>' || fault "$thin is dirty"
        mount_as $thin /dev/mapper/vg-$thin -o nouuid
        has_data $thin /mnt/$thin
    done
    for fat in origin copy; do
        fsck.vfat -n /dev/mapper/vg-$fat || fault "$fat is dirty"
        mount_as $fat /dev/mapper/vg-$fat
        has_data $fat /mnt/$fat
    done
    verify_ext4 cached /dev/mapper/vg-cached
}
