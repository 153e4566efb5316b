# shellcheck shell=sh
# A file system keeps its dirty data in its own memory, and names no disk. Its disk is slow.

build() {
    daemon zfs-fuse --no-daemon --no-kstat-mount --disable-block-cache
    await zpool list
    zpool create -m /tank tank /dev/vdd
}

trouble() {
    write_data /
    sleep 1
    yes 0123456789 | head -c 12M >/tank/large
    write_data /tank
}

verify() {
    verify_stack
    daemon zfs-fuse --no-daemon --no-kstat-mount
    await zpool list
    zpool import -f -d /dev tank || fault 'the pool does not import'
    has_data tank /tank
    yes 0123456789 | head -c 12M | cmp -s - /tank/large || fault 'the large file lost data'
}
