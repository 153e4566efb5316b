# shellcheck shell=sh
# The root is on iSCSI, and iscsid runs from the old /usr.

build() {
    start_target
    modprobe -a iscsi_tcp sd_mod
    echo InitiatorName=iqn.2020-01.test:guest >/etc/iscsi/initiatorname.iscsi
    : >/etc/iscsi/iscsid.conf
    daemon iscsid --foreground
    await grep -q ISCSIADM /proc/net/unix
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
