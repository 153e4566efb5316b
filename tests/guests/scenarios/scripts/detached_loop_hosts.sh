# shellcheck shell=sh
# Three file systems, each in a loop file on the one before, are detached lazily. The kernel holds the
# innermost. Whoever freezes an outer one first then waits for the inner one for ever.

# each_level FUNCTION: calls it with each level's number and type, from the outermost on.
each_level() {
    "$1" 1 "${outer:-ext4}"
    "$1" 2 ext4
    "$1" 3 ext4
}

device_of() {
    if [ "$1" = 1 ]; then echo /dev/mapper/vg-outer; else losetup --find --show "/mnt/$(($1 - 1))/image"; fi
}

make_level() {
    size=$((256 >> $1))
    [ "$1" = 1 ] || truncate -s ${size}M "/mnt/$(($1 - 1))/image"
    device=$(device_of "$1")
    "mkfs.$2" "$device" >/dev/null 2>&1
    mount_as "$1" "$device"
}

verify_level() {
    mount_as "$1" "$(device_of "$1")"
    has_data "level $1" "/mnt/$1"
}

build() {
    start_target
    volume outer 128M
    each_level make_level
    hold_file file /mnt/3/held
    sync
}

trouble() {
    keep_dirty
    write_data / /mnt/1 /mnt/2 /mnt/3
    umount -l /mnt/3 /mnt/2 /mnt/1
}

verify() {
    verify_stack
    each_level verify_level
}
