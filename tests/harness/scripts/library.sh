# shellcheck shell=sh
# Functions for the scripts that tests run in guests. docs/contributing/testing.md lists them.

# receive LENGTH PATH
receive() {
    [ -d "${2%/*}/" ] || mkdir -p "${2%/*}"
    dd if=/dev/vdh of="$2" bs=1M count="$1" iflag=count_bytes status=none
    chmod 755 "$2"
}

# await COMMAND...: until it succeeds, for two minutes at least.
await() {
    tries=1200
    until "$@"; do
        [ $((tries -= 1)) -gt 0 ] || { echo "never true: $*"; return 1; }
        sleep 0.1
    done
}

## Building storage, in the small guest

# luks DEVICE NAME [NUMBER]: formats with the known volume key NUMBER, 1 to 4, and opens.
luks() {
    dd if="/usr/guest/luks${3:-1}" of="$1" bs=1M conv=fsync,notrunc status=none
    luks_open "$1" "$2"
}

# luks_open DEVICE NAME [OPTION...]
luks_open() {
    printf secret | cryptsetup open --key-file - "$@"
}

# raid1 ARRAY DEVICE DEVICE
raid1() {
    mdadm --create "$1" --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap none \
        --assume-clean "$2" "$3"
}

# ext4 DEVICE DIRECTORY [SIZE]: formats and mounts.
ext4() {
    mke2fs -q -F -t ext4 -b 4096 -J size=4 -N 16384 -E nodiscard,lazy_itable_init=0 "$1" ${3:+"$3"}
    mkdir -p "$2"
    mount "$1" "$2"
}

plain() {
    ext4 /dev/vdb /sysroot 512M
}

stack() {
    raid1 /dev/md0 /dev/vdb /dev/vdc
    luks /dev/md0 crypt
    vgcreate -q vg /dev/mapper/crypt
    lvcreate -q -n root -L 512M vg
    ext4 /dev/mapper/vg-root /sysroot
}

# enter_root DIRECTORY: makes that mount the root of every process. /usr stays the tools' own disk.
enter_root() {
    cd "$1" || return
    mkdir -p usr dev proc sys run tmp root mnt boot old
    for link in bin sbin lib lib64; do [ -e $link ] || ln -s usr/$link $link; done
    cp -a /etc /var .
    for mount in usr dev proc sys run; do mount --rbind /$mount $mount; done
    pivot_root . old
    cd /
    umount -l /old
    rmdir /old
    sync
}

## Judging disks, in the guest that Ending::inspect starts

# Assembles the stack as /dev/mapper/vg-root, mounting nothing.
open_stack() {
    mdadm --assemble --quiet /dev/md0 /dev/vdb /dev/vdc
    luks_open /dev/md0 crypt
    vgchange -q -ay vg >/dev/null
}

# ext4_is_clean DEVICE: its journal needs no recovery.
ext4_is_clean() {
    dumpe2fs -h "$1" >/run/superblock 2>&1 && grep -q '^Filesystem state: *clean$' /run/superblock &&
        ! grep needs_recovery /run/superblock
}

# md_is_clean MEMBER: the next boot would not resync.
md_is_clean() {
    mdadm --examine "$1" | grep -q 'State : clean'
}

stack_is_clean() {
    md_is_clean /dev/vdb && md_is_clean /dev/vdc && open_stack && ext4_is_clean /dev/mapper/vg-root
}

## Shutdown roots in /run/initramfs, in the small guest

root_minimal() {
    mkdir -p /run/initramfs
    : >/run/initramfs/.need_shutdown
    pivotdown restore --minimal
    test -x /run/initramfs/shutdown
}

# Our executable and nothing else.
root_bare() {
    mkdir -p /run/initramfs
    cp /run/guest/bin/pivotdown /run/initramfs/shutdown
}

root_dracut() {
    [ ! -e /run/initramfs/lib/dracut-lib.sh ] || return 0
    mkdir -p /run/initramfs
    cp -a /usr/guest/dracut/. /run/initramfs
}

root_systemd() {
    [ ! -e /run/initramfs/etc/initrd-release ] || return 0
    mkdir -p /run/initramfs/etc
    cp /usr/lib/systemd/systemd-shutdown /run/initramfs/shutdown
    # shellcheck disable=SC2046
    cp -L --parents $(ldd /run/initramfs/shutdown | grep -o '/[^ ]*') /run/initramfs
    : >/run/initramfs/etc/initrd-release
}

# options WORDS: options for the stage and the engine.
options() {
    mkdir -p /run/initramfs/cmdline.d
    echo "$*" >>/run/initramfs/cmdline.d/test.conf
}

## What the small guest's PID 1 does last. The root may be stuck, so only busybox in RAM is run.

become() {
    echo '<5>guest: shutdown requested' >/dev/kmsg
    exec "$@" <>/dev/console >&0 2>&0
}

become_init() {
    setsid sh -c 'exec <>/dev/ttyS1 >&0 2>&0; echo "guest: ready"; cat | sh' &
    exec "$@" <>/dev/console >&0 2>&0
}

like_systemd() {
    echo on >/proc/sys/kernel/printk_devkmsg
    export WATCHDOG_USEC="${WATCHDOG_USEC:-0}"
    # shellcheck source=/dev/null
    [ ! -e /run/guest/environment ] || { set -a; . /run/guest/environment; }
}

# as_engine COMMAND... VERB: with what systemd passes.
as_engine() {
    like_systemd
    echo '<5>guest: shutdown requested' >/dev/kmsg
    exec "$@" --timeout=90000000us --log-level info --log-target=kmsg --exit-code=0 <>/dev/null >&0 2>&0
}

# pivot VERB: as systemd-shutdown does, but with nothing killed, unmounted or made read-only first.
pivot() {
    busybox=/run/guest/busybox
    like_systemd
    $busybox mount --make-rprivate /
    $busybox mount --rbind /run/initramfs /run/initramfs
    cd /run/initramfs || return
    $busybox mkdir -p oldroot dev proc sys run
    for mount in dev proc sys; do $busybox mount --rbind /$mount $mount; done
    $busybox mount --bind /run run
    $busybox pivot_root . oldroot
    cd /
    if (: <>/dev/console) 2>/dev/null; then exec <>/dev/console; else exec <>/dev/null; fi
    echo '<5>guest: shutdown requested' >/dev/kmsg
    exec $busybox setsid -c /shutdown "$1" --timeout=90000000us --log-level info --log-target=kmsg \
        --exit-code=0 >&0 2>&0
}
