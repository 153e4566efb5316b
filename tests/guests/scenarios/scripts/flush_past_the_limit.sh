# shellcheck shell=sh
# A healthy SCSI disk needs as long for one flush as the user allows for all waiting.

build() { modprobe -a virtio_scsi sd_mod; }

trouble() {
    await test -b /dev/sda
    ext4 /dev/sda /served 32M
    write_data /served
    sync
    write_data /
    echo more >/served/more
}

verify() {
    verify_stack
    mount_as served /dev/vdf
    has_data served /mnt/served
}
