# shellcheck shell=sh
# What a soak machine is built from, on top of the scenarios' common.sh.
#
# A device NAME is reached as /dev/NAME. `make_KIND NAME MIB PARAMETER LOWER...` makes one of at least
# that size, and `open_KIND`, with the same arguments, assembles it again in the second guest.

# Runs once, and the guest is saved after it. It must not touch a disk.
prepare_guest() {
    modprobe -a raid0 raid10 raid456 dm-thin-pool dm-snapshot dm-cache dm-cache-smq dm-integrity \
        dm-multipath dm-round-robin xfs btrfs virtio_scsi sd_mod nvme nvme-tcp nvmet-tcp nbd xhci-pci \
        target_core_file sch_netem
    modprobe usb-storage delay_use=0
    mount -t configfs config /sys/kernel/config
    sed -i 's/^devices {/& scan_lvs = 1 md_component_detection = 0/' /etc/lvm/lvm.conf
    initramfs /usr/bin/nbd-server
    start_nbd_server storage_daemon 10801
    start_nbd_server daemon 10802
    mkdir /run/etc
    cp -a /etc/. /run/etc
    # Once read, the tools are in the saved state's page cache.
    for tool in mkfs.xfs mkfs.btrfs mkfs.vfat integritysetup sfdisk kpartx thin_check cache_check bindfs nbd-client; do
        $tool -V || true
    done >/dev/null 2>&1
    # cryptsetup would otherwise wait for the random pool in every run.
    dd if=/dev/random of=/dev/null count=1 status=none
}

# Under emulation each program costs tens of milliseconds, so these two run as few as they can.

# name_device NAME DEVICE
name_device() {
    set_kernel_name "$2" && ln -s "/dev/$kernel_name" "/dev/$1"
}

# set_kernel_name DEVICE: without udev, what lies in /dev/mapper is a node and no symlink.
set_kernel_name() {
    for directory in /sys/class/block/*; do
        kernel_name=${directory##*/} mapping=
        [ ! -e "$directory/dm/name" ] || read -r mapping <"$directory/dm/name"
        # shellcheck disable=SC3013
        if [ "$1" -ef "/dev/$kernel_name" ] || [ "$1" = "/dev/mapper/$mapping" ]; then return 0; fi
    done
    return 1
}

## Disks: disk_HOW NAME KIB

# find_disk KIB PATTERN
find_disk() {
    found=$(awk -v size="$1" -v name="^$2" '$3 == size && $4 ~ name && $1 { print "/dev/" $4 }' /proc/partitions)
    test -b "$found"
}

disk_local() {
    await find_disk "$2" '(vd|sd|nvme[0-9]+n)'
    name_device "$1" "$found"
}

disk_nvme_tcp() {
    await find_disk "$2" vd
    nvme_tcp_disk "$1" "$found"
    await find_disk "$2" 'nvme[0-9]+n'
    name_device "$1" "$found"
}

# nbd-server computes Diffie-Hellman parameters as it starts, for up to 20 s under emulation. So it is
# part of the saved state, and opens a disk only when a client asks for it.
# start_nbd_server STARTER PORT
start_nbd_server() {
    {
        printf '[generic]\nport = %s\n' "$2"
        for disk in l0c0 l0c1 l0c2 l0c3; do
            printf '[%s]\nexportname = /dev/served-%s\nflush = true\nfua = true\n' $disk $disk
        done
    } >"/run/nbd-$2.conf"
    $1 /usr/bin/nbd-server -n -C "/run/nbd-$2.conf" -p "/run/nbd-$2.pid"
    echo $! >>/run/nbd-listeners
    await grep -qE 'select|poll' /proc/$!/wchan
}

# SIGKILL leaves the children alone, each of which serves one disk.
kill_nbd_listeners() {
    while read -r listener; do kill -KILL "$listener"; done </run/nbd-listeners
}

# connect_nbd NAME KIB PORT
connect_nbd() {
    await find_disk "$2" vd
    ln -s "$found" "/dev/served-$1"
    # Neither end uses TLS, whose set-up takes seconds here.
    GNUTLS_NO_IMPLICIT_INIT=1 nbd-client 127.0.0.1 "$3" "/dev/nbd${1#*c}" -name "$1" -block-size 512 >/dev/null
    await find_disk "$2" nbd
    name_device "$1" "$found"
}

disk_nbd() {
    connect_nbd "$1" "$2" 10801
}

disk_nbd_by_ordinary_process() {
    connect_nbd "$1" "$2" 10802
}

## Layers

make_raid() {
    name=$1 array=${3%:*} level=${3#*:}
    shift 3
    case $level in
    0) set -- $# --chunk 64 "$@" ;;
    1) set -- $# --assume-clean --bitmap "$(bitmap_for "$array")" "$@" ;;
    *) set -- $# --assume-clean --bitmap "$(bitmap_for "$array")" --chunk 64 "$@" ;;
    esac
    mdadm --create "/dev/$array" --run --quiet --metadata 1.2 --data-offset 1M --level "$level" --raid-devices "$@"
    name_device "$name" "/dev/$array"
}

# Arrays at every other level have one.
bitmap_for() {
    case $1 in md[24]?) echo internal ;; *) echo none ;; esac
}

open_raid() {
    name=$1 array=${3%:*} level=${3#*:}
    shift 3
    members=
    for member; do [ ! -e "$member" ] || members="$members $member"; done
    # shellcheck disable=SC2086
    if ! mdadm --assemble --run --quiet "/dev/$array" $members; then
        for damage in 'does not assemble' 'is degraded' 'will resync'; do fault "$array $damage"; done
        return
    fi
    [ "$level" = 0 ] || grep -qx 0 "/sys/block/$array/md/degraded" || fault "$array is degraded"
    ! dmesg | grep -q "$array: not clean" || fault "$array will resync"
    name_device "$name" "/dev/$array"
}

make_luks() {
    luks "$4" "$1" "$3"
    name_device "$1" "/dev/mapper/$1"
}

open_luks() {
    luks_open "$4" "$1" && name_device "$1" "/dev/mapper/$1"
}

make_lvm() {
    set_kernel_name "$4"
    group=vg$1 size=${2}M lvm="--quiet --yes --devices /dev/$kernel_name"
    # shellcheck disable=SC2086
    {
        vgcreate $lvm --physicalextentsize 1M "$group" "/dev/$kernel_name"
        case $3 in
        thin) lvcreate $lvm -Zn -l 100%FREE --poolmetadatasize 2M --poolmetadataspare n -T "$group/pool" -V "$size" -n volume ;;
        *) lvcreate $lvm -Zn -Wn -L "$size" -n volume "$group" ;;
        esac
        case $3 in
        snapshot) lvcreate $lvm -l 100%FREE -s -n copy "$group/volume" ;;
        cache) lvcreate $lvm --type cache --cachemode writeback --poolmetadataspare n -L 8M -n fast "$group/volume" ;;
        esac
    } >/dev/null
    name_device "$1" "/dev/mapper/$group-volume"
}

open_lvm() {
    set_kernel_name "$4" && vgchange --quiet --devices "/dev/$kernel_name" -ay "vg$1" &&
        name_device "$1" "/dev/mapper/vg$1-volume"
}

# Tags are computed in the background, which spares a pass over the whole device now.
make_integrity() {
    integritysetup format -q --no-wipe --journal-size 512K "$4"
    open_integrity "$@"
}

open_integrity() {
    integritysetup open --integrity-recalculate "$4" "$1" && name_device "$1" "/dev/mapper/$1"
}

make_multipath() {
    queueing_map "$1" "$2" "$4" && name_device "$1" "/dev/mapper/$1"
}

open_multipath() { make_multipath "$@"; }

make_loop() {
    mke2fs -q -F -t ext4 -b 4096 -J size=4 -N 64 -m 0 -E nodiscard,lazy_journal_init=1 "$4"
    mkdir -p "/hosts/$1"
    mount -t ext4 "$4" "/hosts/$1"
    truncate -s "${2}M" "/hosts/$1/image"
    name_device "$1" "$(losetup --find --show --partscan "/hosts/$1/image")"
}

open_loop() {
    mount_clean "the host of $1" ext4 "$4" "/hosts/$1" &&
        name_device "$1" "$(losetup --find --show --partscan "/hosts/$1/image")"
}

make_partition() {
    echo "2048,$(($2 * 2048))" | sfdisk -q --no-tell-kernel --no-reread "$4" 2>/dev/null
    open_partition "$@"
}

# The kernel makes no partitions of a dm device or of a partition. kpartx maps those with dm.
open_partition() {
    set_kernel_name "$4" || return
    lower=$kernel_name
    if [ "$(cat "/sys/block/$lower/ext_range" 2>/dev/null || echo 1)" -gt 1 ]; then
        blockdev --rereadpt "$4" && name_device "$1" "/dev/$(basename "/sys/block/$lower/$lower"*1)"
    else
        dmsetup create "$1" --uuid "part1-$1" --table "0 $(($2 * 2048)) linear $4 2048" &&
            name_device "$1" "/dev/mapper/$1"
    fi
}

## The volume on top, and the root

# make_volume TYPE MIB DEVICE
make_volume() {
    case $1 in
    ext4) mke2fs -q -F -t ext4 -b 4096 -J size=4 -N 256 -E nodiscard,lazy_journal_init=1 "$3" "${2}M" ;;
    # These variables let mkfs.xfs make one of less than 300 MB.
    xfs) TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -q -f -K -d "size=${2}m,agcount=1,su=0,sw=0" "$3" ;;
    btrfs) mkfs.btrfs -q -f -K --mixed --byte-count "${2}M" "$3" ;;
    vfat) mkfs.vfat -I -F 16 "$3" $(($2 * 1024)) ;;
    esac >/dev/null
    mkdir /volume
    mount -t "$1" "$3" /volume
}

make_swap() {
    mkswap -q -f "$1"
    swapon "$1"
}

swap_file() {
    if [ -d /volume ]; then file=/volume/swap; else file=/swap; fi
    dd if=/dev/zero of=$file bs=1M count=1 status=none
    chmod 600 $file
    mkswap -q $file
    swapon $file
}

# move_root DIRECTORY: as enter_root, but copying nothing. The loop files' hosts end up inside it.
move_root() {
    cd "$1" || return
    mkdir usr dev proc sys run etc tmp old
    ln -s usr/bin usr/sbin usr/lib usr/lib64 .
    for mount in /hosts/* /volume; do
        if [ "$mount" = "$1" ] || ! mountpoint -q "$mount"; then continue; fi
        mkdir -p ".$mount"
        mount --move "$mount" ".$mount"
    done
    kill_nbd_listeners
    leave_initramfs
    for mount in usr dev proc sys run; do /run/guest/busybox mount --rbind /$mount $mount; done
    /run/guest/busybox mount --bind /run/etc etc
    pivot_root . old
    cd /
    umount -l /old
}

root_on_volume() {
    move_root /volume
}

root_beside_volume() {
    ext4 /dev/vdb /sysroot 16M
    move_root /sysroot
}

## Data

write_synced() {
    seq 30000 >"$1/synced"
    sync
}

write_unsynced() {
    keep_dirty
    seq 30000 >"$1/unsynced"
}

# mount_clean NAME TYPE DEVICE POINT: the kernel says so if it has to recover the file system.
mount_clean() {
    mkdir -p "$4"
    if ! set_kernel_name "$3" || ! mount -t "$2" "$3" "$4"; then
        fault "$1 is dirty"
        return 1
    fi
    signs='recovery|not properly unmounted|with errors|tree-log replay'
    ! dmesg | grep -Eq "[( ]$kernel_name\).*($signs)" || fault "$1 is dirty"
}

# check_volume TYPE DEVICE
check_volume() {
    mount_clean 'the volume' "$1" "$2" /volume || true
    for file in synced unsynced; do
        seq 30000 | cmp -s - /volume/$file || fault "the volume lost $file data"
    done
}

## Troubles

# start COMMAND...: waits until it has become `sleep`.
start() {
    daemon "$@"
    await grep -q nanosleep /proc/$!/wchan
}

# shellcheck disable=SC2016
hold_by_cwd() { start sh -c 'cd "$0"; trap "" TERM; exec sleep 9999' "$1"; }

hold_by_writer() {
    # shellcheck disable=SC2016
    daemon sh -c 'exec >>"$0/log"; while :; do echo more; sleep 0.2; done' "$1"
    await test -s "$1/log"
}

hold_by_executable() {
    cp /usr/bin/sleep "$1/sleep"
    start "$1/sleep" 9999
}

# shellcheck disable=SC2016
hold_by_marked() { start bash -c 'exec -a @sleep sleep 9999 3>"$0/marked"' "$1"; }

hold_by_unkillable() {
    cp /run/guest/busybox /run/sleep
    # shellcheck disable=SC2016
    start sh -c 'exec /run/sleep 9999 3>"$0/unkillable"' "$1"
    mkdir /run/freezer
    mount -t cgroup -o freezer freezer /run/freezer
    mkdir /run/freezer/stuck
    echo $! >/run/freezer/stuck/cgroup.procs
    echo FROZEN >/run/freezer/stuck/freezer.state
    await grep -q FROZEN /run/freezer/stuck/freezer.state
    umount /run/freezer
}

hold_by_kernel() { hold_file file "$1/held"; }

hold_by_namespace() { start unshare --mount sleep 9999; }

hold_by_bound_namespace() {
    : >/run/namespace
    unshare --mount=/run/namespace true
}

# shellcheck disable=SC2016
hold_device_by_process() { start sh -c 'exec sleep 9999 <"$0"' "$1"; }

hold_device_by_kernel() {
    [ -e "/sys/kernel/config/nvmet/subsystems/held${1##*/}" ] || nvme_subsystem "held${1##*/}" "$1"
}

fuse_on() {
    mkdir -p "$1/source" /fuse
    daemon bindfs -f "$1/source" /fuse
    await mountpoint -q /fuse
    echo through >/fuse/file
}

scrub() {
    for array in /sys/block/md*/md/sync_action; do
        [ -e "$array" ] || continue
        echo 100 | tee "${array%/*}/sync_speed_min" >"${array%/*}/sync_speed_max"
        echo check >"$array"
    done
    for limit in /sys/fs/btrfs/*/devinfo/1/scrub_speed_max; do
        [ -e "$limit" ] || continue
        echo 10k >"$limit"
        daemon btrfs scrub start -B "$1"
        await sh -c 'dmesg | grep -q "scrub: started"'
    done
}

hanging_hook() {
    mkdir -p /run/initramfs/lib/dracut/hooks/shutdown
    cp /run/guest/busybox /run/initramfs/
    echo '/busybox sleep 9999' >/run/initramfs/lib/dracut/hooks/shutdown/22-hangs.sh
}

# Reserved huge pages are lost to everything else, and cost no time to fill.
little_memory() {
    awk '/^MemAvailable/ { print int(($2 - 24576) / 2048) }' /proc/meminfo >/proc/sys/vm/nr_hugepages
}

unmount_lazily() {
    for mount in /volume /hosts/*; do
        ! mountpoint -q "$mount" || umount -l "$mount"
    done
}

suspend() {
    set_kernel_name "$1"
    dmsetup suspend --nolockfs "$(cat "/sys/block/$kernel_name/dm/name")"
}
