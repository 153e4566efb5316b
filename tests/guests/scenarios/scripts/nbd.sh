# shellcheck shell=sh
# The root is on nbd. Its client runs from the old /usr, and its server from RAM.

build() {
    modprobe nbd
    initramfs /usr/bin/nbd-server
    printf '[generic]\n[root]\nexportname = /dev/vdb\nflush = true\n' >/run/boot/etc/nbd
    storage_daemon /usr/bin/nbd-server -n -C /etc/nbd
    await listens 10809
    nbd-client 127.0.0.1 /dev/nbd0 -name root -nonetlink -systemd-mark >/dev/null 2>&1
    await test -e /sys/block/nbd0/pid
    leave_initramfs
    luks /dev/nbd0 crypt
    ext4 /dev/mapper/crypt /sysroot 64M
    enter_root /sysroot
}

trouble() { write_data /; }

verify() {
    luks_open /dev/vdb crypt
    verify_ext4 root /dev/mapper/crypt
}
