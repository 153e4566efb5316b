# shellcheck shell=sh
# The kernel's SCSI target has a mapping open, and a file on the root too. The key of a volume that
# was closed long ago is still linked into a keyring.

build() {
    start_target
    volume served 16M
    luks /dev/mapper/vg-served served 2
    hold_device volume /dev/mapper/served
    hold_file file /served

    # Debian 11's cryptsetup cannot.
    if cryptsetup --help | grep -q link-vk-to-keyring; then
        dd if=/usr/guest/luks3 of=/dev/vde conv=fsync status=none
        keyctl link @u @s
        luks_open /dev/vde closed --link-vk-to-keyring '@u::%user:closed'
        cryptsetup close closed
    fi
    ext4 /dev/vdd /healthy 32M
    sync
}

trouble() { write_data / /healthy; }

verify() {
    verify_stack
    verify_ext4 healthy /dev/vdd
}
