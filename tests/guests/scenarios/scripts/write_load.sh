# shellcheck shell=sh
# Processes write, sync, rename and delete on the root until they are ended.

trouble() {
    rm -rf /load /precious
    mkdir /load
    daemon sh -c 'while :; do dd if=/dev/zero of=/load/synced bs=64k count=8 conv=fsync; done'
    daemon sh -c 'while :; do echo line >>/load/log; done'
    daemon sh -c 'while :; do mkdir /load/a; mv /load/a /load/b; rmdir /load/b; done'
    await test -s /load/synced -a -s /load/log
    write_data /
}

verify() {
    verify_stack
    umount /mnt/root
    e2fsck -fn /dev/mapper/vg-root || fault 'the root is damaged'
}
