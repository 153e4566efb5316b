# shellcheck shell=sh
# A live system loses its medium, with none of it cached. An encrypted disk is mounted in its root.

build() {
    live_root
    luks /dev/vdd home
    ext4 /dev/mapper/home /home 32M
    sync
}

trouble() {
    echo 3 >/proc/sys/vm/drop_caches
    write_data / /home
}

verify() {
    luks_open /dev/vdd home
    verify_ext4 home /dev/mapper/home
}
