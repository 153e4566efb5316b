# shellcheck shell=sh
# One FUSE daemon has had SIGSTOP. Another is frozen, so that no signal wakes it.

build() {
    mkdir -p /stopped /frozen /source/one /source/two
    mount -t cgroup2 cgroup /sys/fs/cgroup
    mkdir /sys/fs/cgroup/frozen
    daemon bindfs -f /source/one /stopped
    echo $! >/run/stopped.pid
    daemon bindfs -f /source/two /frozen
    echo $! >/sys/fs/cgroup/frozen/cgroup.procs
    await mountpoint -q /stopped
    await mountpoint -q /frozen
    ext4 /dev/vdd /frozen/deep/local 32M
    sync
}

trouble() {
    write_data / /stopped /frozen/deep/local
    kill -STOP "$(cat /run/stopped.pid)"
    echo 1 >/sys/fs/cgroup/frozen/cgroup.freeze
    daemon ls /stopped /frozen
}

verify() {
    verify_stack
    has_data bindfs /mnt/root/source/one
    verify_ext4 local /dev/vdd
}
