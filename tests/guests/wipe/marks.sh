# shellcheck shell=sh disable=SC2016
# Puts marked pages into each kind of memory. A mark is in capitals, so that this text is none.

# pages KIND COUNT: each has its mark once.
pages() {
    perl -e 'print uc("mark-$ARGV[0]-page"), "." x (4086 - length $ARGV[0]) for 1 .. $ARGV[1]' "$1" "$2"
}

# segment KIND COUNT FLAGS: a System V segment that outlives its process.
segment() {
    pages "$1" "$2" | perl -e '$id = shmget(0, $ARGV[0] * 4096, oct $ARGV[1]) // die $!;
        shmwrite($id, $page, 4096 * $n++, 4096) || die $! while read(STDIN, $page, 4096)' "$2" "$3"
}

mark_everything() {
    pages file 8000 >/file
    pages run 8000 >/run/file
    pages process 8000 | perl -e 'read(STDIN, $all, 4096 * 8000); fork and exit; sleep' >/dev/null 2>&1
    mkdir /names /run/sealed /run/swapped
    perl -e 'open(FILE, ">/names/" . uc("mark-name-page") . $_) || die $! for 1 .. 2000'

    mount -t ramfs none /run/sealed
    pages ramfs 2000 >/run/sealed/file
    mount -o remount,ro /run/sealed
    segment shm 2000 01600
    echo 4 >/proc/sys/vm/nr_hugepages
    segment huge 2048 05600

    modprobe zram
    echo 16M >/sys/block/zram0/disksize
    pages zram 4000 | dd of=/dev/zram0 bs=4k iflag=fullblock conv=fsync status=none

    echo 1 >/sys/module/zswap/parameters/enabled
    luks /dev/vdd swap 2
    mkswap -q /dev/mapper/swap 65536
    swapon /dev/mapper/swap
    mount -t cgroup2 none /sys/fs/cgroup
    echo +memory >/sys/fs/cgroup/cgroup.subtree_control
    mkdir /sys/fs/cgroup/swapped
    mount -t tmpfs none /run/swapped
    pages zswap 4000 | sh -c 'echo $$ >/sys/fs/cgroup/swapped/cgroup.procs; exec cat >/run/swapped/file'
    echo 14M >/sys/fs/cgroup/swapped/memory.reclaim
    test "$(awk '/^Zswapped:/ { print $2 }' /proc/meminfo)" -gt 8000

    echo mark-key-page | tr '[:lower:]' '[:upper:]' >/run/key
    sync
}
