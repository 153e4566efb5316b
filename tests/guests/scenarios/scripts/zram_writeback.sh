# shellcheck shell=sh
# Swap on two zram devices, which write back to a logical volume and to a loop file on the root.

build() {
    modprobe zram num_devices=2
    volume backing 16M
    truncate -s 16M /backing
    echo /dev/mapper/vg-backing >/sys/block/zram0/backing_dev
    losetup --find --show /backing >/sys/block/zram1/backing_dev
    for zram in zram0 zram1; do
        echo 16M >/sys/block/$zram/disksize
        mkswap -q /dev/$zram
        swapon /dev/$zram
    done
    sync
}

trouble() { write_data /; }
