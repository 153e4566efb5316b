# shellcheck shell=sh
# The root is on iSCSI, with an iscsid from the initramfs.

build() {
    start_iscsi
    iscsi_disk root /dev/vdb
    await test -b /dev/sda
    luks /dev/sda crypt
    ext4 /dev/mapper/crypt /sysroot 64M
    enter_root /sysroot
}

trouble() { write_data /; }

verify() {
    luks_open /dev/vdb crypt
    verify_ext4 root /dev/mapper/crypt
}
