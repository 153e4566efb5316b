# shellcheck shell=sh
# The root is on FUSE. Its daemon runs from the initramfs, and keeps its data on LUKS.

build() {
    luks /dev/vdb crypt
    mke2fs -q -t ext4 -O ^has_journal /dev/mapper/crypt 64M
    # The C library loads libgcc_s when libfuse ends its threads, and aborts without it.
    initramfs "$(command -v fuse2fs)" /usr/lib/x86_64-linux-gnu/libgcc_s.so.1
    mkdir /run/boot/sysroot
    storage_daemon "$(command -v fuse2fs)" -f -o allow_other,dev,suid /dev/mapper/crypt /sysroot
    await mountpoint -q /run/boot/sysroot
    mount --bind /run/boot/sysroot /sysroot
    umount /run/boot/sysroot
    leave_initramfs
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
