# shellcheck shell=sh
# dm-writecache, dm-cache and bcache each keep their dirty blocks on a RAM disk.

build() {
    modprobe brd rd_nr=4 rd_size=65536
    modprobe -a dm-writecache dm-cache dm-cache-smq bcache
    partitions /dev/vdd 32M 32M 32M
    dmsetup create writecache --table '0 65536 writecache s /dev/vdd1 /dev/ram0 4096 0'
    dmsetup create cache --table '0 65536 cache /dev/ram1 /dev/ram2 /dev/vdd2 64 1 writeback smq 0'
    make-bcache --writeback --block 4k --bucket 32k -C /dev/ram3 -B /dev/vdd3
    for member in /dev/ram3 /dev/vdd3; do echo $member >/sys/fs/bcache/register; done
    await test -e /sys/block/bcache0/bcache/cache
    for device in /dev/mapper/writecache /dev/mapper/cache /dev/bcache0; do ext4 $device "/${device##*/}" 16M; done
    sync
}

trouble() { write_data / /writecache /cache /bcache0; }

verify() {
    verify_stack
    verify_ext4 writecache /dev/vdd1
    verify_ext4 cache /dev/vdd2
    verify_ext4 bcache "$(losetup --find --show --offset 8192 /dev/vdd3)"
}
