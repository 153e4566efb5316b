# shellcheck shell=sh
# A suspended mapping with data unwritten has a second table loaded, which leads to another disk.

build() {
    dmsetup create moving --table '0 65536 linear /dev/vdd 0'
    ext4 /dev/mapper/moving /moving
    sync
}

trouble() {
    write_data / /moving
    dmsetup load moving --table '0 65536 linear /dev/vde 0'
    dmsetup suspend --nolockfs moving
}

verify() {
    verify_stack
    verify_ext4 moving /dev/vdd
    is_blank /dev/vde || fault 'the inactive table was made live'
}
