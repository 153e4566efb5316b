# shellcheck shell=sh
# The kernel holds a btrfs, which discards an emptied block group ten seconds later, frozen or not.
# A write so late leaves an array below it dirty.

build() {
    start_target
    mkfs.btrfs -q -K --mixed --byte-count 256M /dev/vdd
    module=/etc/pivotdown/modules/watch
    mkdir -p $module
    printf 'phase = last\nprograms = sleep\n' >$module/manifest
    cat >$module/run <<'END'
#!/bin/sh
read -r before </sys/block/vdd/stat
sleep 15
read -r after </sys/block/vdd/stat
[ "$before" != "$after" ] || echo the disk was left alone
END
    chmod +x $module/run
}

trouble() {
    mount_as held -o discard=async /dev/vdd
    hold_file file /mnt/held/file
    dd if=/dev/zero of=/mnt/held/big bs=1M count=64 conv=fsync status=none
    rm /mnt/held/big
    write_data / /mnt/held
}

verify() {
    verify_stack
    mount_as held /dev/vdd
    has_data held /mnt/held
}
