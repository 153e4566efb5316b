# shellcheck shell=sh
# XFS has more to write than its thin pool can hold, and the pool queues those writes for ever.

build() {
    modprobe dm-thin-pool no_space_timeout=0
    modprobe xfs
    lvcreate -q -y -L 72M -T vg/pool -V 320M -n thin
    mkfs.xfs -q -K -d agcount=2 -l size=64m /dev/mapper/vg-thin
    mount_as thin /dev/mapper/vg-thin
    write_data /mnt/thin
    sync
}

trouble() {
    keep_dirty
    yes | head -c 24M >/mnt/thin/large
    seq -f /mnt/thin/%g 300 | xargs mkdir
    write_data /
}
