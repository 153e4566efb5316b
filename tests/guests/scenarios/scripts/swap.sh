# shellcheck shell=sh
# A swap file on the root, encrypted swap and zram, which hold a tmpfs too large for memory.

build() {
    modprobe zram
    echo 32M >/sys/block/zram0/disksize
    volume swap 32M
    luks /dev/mapper/vg-swap swap 2
    fallocate -l 32M '/swap file'
    chmod 600 '/swap file'
    priority=9
    for area in /dev/zram0 /dev/mapper/swap '/swap file' /dev/vdd; do
        mkswap -q "$area"
        swapon -p $((priority -= 1)) "$area"
    done
    mkdir /spilled
    mount -t tmpfs -o size=1G spilled /spilled
    yes | head -c 540M >/spilled/file
    awk 'NR > 1 && $4 == 0 { exit 1 }' /proc/swaps
}

trouble() {
    write_data /
}
