# shellcheck shell=sh
# The root is on FUSE. Its daemon runs from the old /usr, and keeps its data on LUKS.

build() {
    luks /dev/vdb crypt
    mke2fs -q -t ext4 -O ^has_journal /dev/mapper/crypt 64M
    daemon bash -c 'exec -a @fuse2fs fuse2fs -f -o allow_other,dev,suid /dev/mapper/crypt /sysroot'
    await mountpoint -q /sysroot
    image inner /sysroot/inner
    umount /sysroot/inner
    cp /images/inner /sysroot/image
    mount -o loop /sysroot/image /sysroot/inner
    enter_root /sysroot
}

trouble() { write_data / /inner; }

verify() {
    luks_open /dev/vdb crypt
    verify_ext4 root /dev/mapper/crypt
    verify_ext4 inner /mnt/root/image
}
