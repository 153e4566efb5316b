# shellcheck shell=sh
# The root's volume and the mapping below it are suspended with data unwritten. One device has no
# table, and another only one that was never made live.

build() {
    volume spare 16M
    dmsetup create --notable empty
    dmsetup create --notable loaded
    dmsetup load loaded --table '0 8 linear /dev/mapper/vg-spare 0'
    volume other 32M
    ext4 /dev/mapper/vg-other /other
    sync
}

trouble() {
    write_data / /other
    dmsetup suspend vg-other
    dmsetup suspend --nolockfs vg-root
    dmsetup suspend --nolockfs crypt
}

verify() {
    verify_stack
    verify_ext4 other /dev/mapper/vg-other
}
