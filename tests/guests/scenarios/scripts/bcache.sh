# shellcheck shell=sh
# btrfs over two devices: LUKS on a write-back bcache on LVM, and a loop file on the root.

build() {
    modprobe -a bcache btrfs
    volume backing 160M
    volume cache 96M
    make-bcache --writeback --bucket 128k -B /dev/mapper/vg-backing -C /dev/mapper/vg-cache
    register
    luks /dev/bcache0 cached 2
    truncate -s 150M /member
    losetup /dev/loop0 /member
    mkfs.btrfs -q -K -d raid1 -m raid1 /dev/mapper/cached /dev/loop0
    mkdir /pool /subvolume
    mount -o device=/dev/mapper/cached /dev/loop0 /pool
    btrfs -q subvolume create /pool/sub
    mount -o subvol=sub /dev/loop0 /subvolume
    sync
}

register() {
    echo /dev/mapper/vg-cache >/sys/fs/bcache/register
    echo /dev/mapper/vg-backing >/sys/fs/bcache/register
    await test -b /dev/bcache0
}

trouble() {
    write_data / /pool /subvolume
}

verify() {
    modprobe -a bcache btrfs
    verify_stack
    register
    luks_open /dev/bcache0 cached
    losetup /dev/loop0 /mnt/root/member
    for member in /dev/mapper/cached /dev/loop0; do
        btrfs inspect-internal dump-super $member | grep '^generation'
    done | uniq | awk 'END { exit NR != 1 }' || fault 'the btrfs members differ'
    mount_as btrfs /dev/loop0 -o device=/dev/mapper/cached
    has_data btrfs /mnt/btrfs
    has_data subvolume /mnt/btrfs/sub
}
