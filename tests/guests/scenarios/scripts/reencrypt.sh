# shellcheck shell=sh
# `cryptsetup reencrypt` is at work under a mounted file system, which has writes for its hot zone.

build() {
    printf secret >/run/passphrase
    partitions /dev/vdd 48M
    cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --key-file /run/passphrase /dev/vdd1
    luks_open /dev/vdd1 changing
    ext4 /dev/mapper/changing /changing
    yes 0123456789 | head -c 16M >/changing/old
    sync
}

start_reencrypt() {
    write_data /
    keep_dirty
    write_data /changing
    daemon cryptsetup reencrypt -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --hotzone-size 8M \
        --key-file /run/passphrase --active-name changing
    await sh -c 'dmsetup info changing-hotzone-forward 2>&1 | grep -q SUSPENDED'
}

trouble() {
    # Slow until the test slows the disk itself, so that the first hot zone is still open then.
    mount -t cgroup2 cgroup /sys/fs/cgroup
    echo +io >/sys/fs/cgroup/cgroup.subtree_control
    mkdir /sys/fs/cgroup/slow
    echo "$(cat /sys/block/vdd/dev) rbps=4194304" >/sys/fs/cgroup/slow/io.max
    echo 0 >/sys/fs/cgroup/slow/cgroup.procs
    start_reencrypt
    [ -z "${interrupted:-}" ] || { kill -KILL $!; wait $! || true; }
}

verify() {
    verify_stack
    printf secret | cryptsetup repair -q --key-file - /dev/vdd1 || fault 'the volume cannot be recovered'
    luks_open /dev/vdd1 changing || fault 'the volume does not open'
    if [ -n "${interrupted:-}" ]; then
        # Writes to the hot zone have nowhere to go, but none may reach it.
        mount_as changing /dev/mapper/changing
        [ ! -e /mnt/changing/precious ] || fault 'the hot zone was resumed'
    else
        verify_ext4 changing /dev/mapper/changing
    fi
    yes 0123456789 | head -c 16M | cmp -s - /mnt/changing/old || fault 'the old file lost data'
}
