# shellcheck shell=sh
# What zfs.rs runs in its guests.

## In the small guest

load_zfs() {
    for module in spl zfs; do insmod /usr/lib/modules/*/updates/$module.ko*; done
}

# fill_pool DEVICE: copies the file system on vdd.
fill_pool() {
    zpool create -R /mnt -O mountpoint=none -O acltype=posix -O xattr=sa -O compression=off rpool "$1"
    zfs create -o mountpoint=/ rpool/root
    mount -o ro /dev/vdd /sysroot
    cp -a /sysroot/. /mnt
    sed -i '\| / |d' /mnt/etc/fstab
    zpool export rpool
}

pool_on_partition() {
    echo , | sfdisk -q /dev/vdb
    fill_pool /dev/vdb1
}

pool_on_luks() {
    luks /dev/vdb crypt
    fill_pool /dev/mapper/crypt
    cryptsetup close crypt
}

import_pool() {
    device=/dev/vdb1
    [ -e $device ] || { luks_open /dev/vdb crypt && device=/dev/mapper/crypt; }
    zpool import -d $device -R /mnt -o readonly=on rpool
}

## In the system

# It is put together in a process that ends, so that no shell keeps it.
native_key() {
    echo pivotdown-native-zfs-key-0123456 | tr -d '\n' | tr '[:lower:]' '[:upper:]'
}

encrypted_dataset() {
    native_key | zfs create -o encryption=on -o keyformat=raw -o mountpoint=/secret rpool/secret
    echo secret >/secret/file
    # The pipes and programs that the key went through are in free memory now. Overwrite that.
    mount -t tmpfs -o size=100% filler /mnt
    head -c "$(awk '/^MemFree/ { print $2 - 65536 "K" }' /proc/meminfo)" /dev/zero >/mnt/zeros
    umount /mnt
}

# leave_unwritten MIB: ZFS keeps it in its own accounts, and not in the kernel's dirty pages.
leave_unwritten() {
    echo 600 >/sys/module/zfs/parameters/zfs_txg_timeout
    echo 90 >/sys/module/zfs/parameters/zfs_dirty_data_sync_percent
    head -c "$1M" /dev/urandom | tee /unwritten | cksum
}
