# shellcheck shell=sh disable=SC2119,SC2120
# What the scenarios share. Each of the other files defines up to three functions:
#   build    makes the storage. Its result is saved, so the executable is not there yet.
#   trouble  runs last before the shutdown, and writes the data that must survive.
#   verify   runs in a fresh guest on the same disks, and calls `fault` for what is wrong.

build() { :; }
verify() { verify_stack "$@"; }

## Building

# volume NAME SIZE: a logical volume beside the stack's root. While it exists, md0 cannot stop.
volume() {
    lvcreate -q -y -Zn -Wn -n "$1" -L "$2" vg
}

# image NAME DIRECTORY: an ext4 file system in a file. While it is mounted, the root is busy.
image() {
    mkdir -p /images "$2"
    mke2fs -q -t ext4 -b 1024 -J size=1 -N 64 "/images/$1" 4M
    mount -o loop "/images/$1" "$2"
}

# partitions DEVICE SIZE...
partitions() {
    disk=$1
    shift
    printf ',%s\n' "$@" | sfdisk -q --no-tell-kernel "$disk"
    partx -u "$disk"
}

# queueing_map NAME MIB DEVICE: a multipath map with one path. Only a bio-based one may lie on any device.
queueing_map() {
    dmsetup create "$1" --uuid "mpath-$1" \
        --table "0 $(($2 * 2048)) multipath 3 queue_if_no_path queue_mode bio 0 1 1 round-robin 0 1 1 $3 1"
}

# daemon COMMAND...
daemon() {
    setsid "$@" >/dev/null 2>&1 &
}

# initramfs PROGRAM...: a root in RAM for daemons, like the one that a machine boots from.
initramfs() {
    mkdir -p /run/boot
    mount -t tmpfs initramfs /run/boot
    mkdir /run/boot/dev /run/boot/proc /run/boot/sys /run/boot/run /run/boot/etc
    for api in dev proc sys run; do mount --bind /$api /run/boot/$api; done
    cp /run/guest/busybox /run/boot/sh
    cp /etc/passwd /etc/group /run/boot/etc
    # Before glibc 2.34, getpwuid(3) loads this.
    cp -L --parents /lib/*/libnss_files.so.2 /run/boot
    for program; do
        # shellcheck disable=SC2046
        cp -L --parents "$program" $(ldd "$program" | grep -o '/[^ ]*') /run/boot
    done
}

# storage_daemon PROGRAM ARGUMENT...: runs it from there, with the `@` that asks to be spared.
storage_daemon() {
    # shellcheck disable=SC2016
    daemon chroot /run/boot /sh -c 'exec -a "@${0##*/}" "$0" "$@"' "$@"
}

leave_initramfs() {
    umount -l /run/boot
}

# far_side SECONDS SCRIPT [PROGRAM...]: stands in for another machine, or for a switch. It holds no storage, is
# spared, and runs the script after so long, with busybox's commands and these programs.
far_side() {
    seconds=$1 script=$2
    shift 2
    initramfs "$@"
    mount --rbind /sys /run/boot/sys
    mkfifo /run/boot/never
    mkdir /run/boot/old
    # shellcheck disable=SC2016
    daemon unshare --mount /run/guest/busybox sh -c 'cd /run/boot; pivot_root . old; exec -a @far/sh /sh -c "$0"' \
        "umount -l /old; : >/run/far; read -t $seconds <>/never; $script; read <>/never"
    await test -e /run/far
    leave_initramfs
}

# saver NAME POINT SECONDS: a process that takes so long over writing POINT/precious when it gets SIGTERM.
# It works in POINT, but opens the file only then. With NAME beginning with `@`, the init spares it.
saver() {
    # shellcheck disable=SC2016
    daemon bash -c 'exec -a "$0" perl -e "$1" "$2" "$3"' "$1" 'chdir $ARGV[0];
        $SIG{TERM} = sub { $SIG{TERM} = "IGNORE"; open(FILE, ">precious"); sleep $ARGV[1];
            print FILE "$_\n" for 1 .. 20000; close FILE; exit };
        open(READY, ">/run/saver"); close READY; sleep 9999' "$2" "$3"
    await test -e /run/saver
}

listens() {
    [ -n "$(ss -Hltn "sport = $1")" ]
}

# The kernel's own servers stand in for other machines: a shutdown finds no process of theirs.

start_target() {
    modprobe -a target_core_iblock target_core_file iscsi_target_mod
    mountpoint -q /sys/kernel/config || mount -t configfs config /sys/kernel/config
}

# hold_device NAME DEVICE: the kernel's SCSI target opens it.
hold_device() {
    mkdir -p "/sys/kernel/config/target/core/iblock_0/$1"
    echo "udev_path=$2" >"/sys/kernel/config/target/core/iblock_0/$1/control"
    echo 1 >"/sys/kernel/config/target/core/iblock_0/$1/enable"
}

# hold_file NAME FILE: the same for a file, which it opens for writing.
hold_file() {
    mkdir -p "/sys/kernel/config/target/core/fileio_0/$1"
    echo "fd_dev_name=$2,fd_dev_size=1048576" >"/sys/kernel/config/target/core/fileio_0/$1/control"
    echo 1 >"/sys/kernel/config/target/core/fileio_0/$1/enable"
}

# fill_and_hold_array DEVICE: leaves an unmounted ext4 with data on it, and has the SCSI target hold it.
fill_and_hold_array() {
    ext4 "$1" /held
    write_data /held
    umount /held
    hold_device array "$1"
}

# iscsi_disk NAME DEVICE: serves the device, and logs in to it.
iscsi_disk() {
    store=/sys/kernel/config/target/core/iblock_0/$1
    portal=/sys/kernel/config/target/iscsi/iqn.2020-01.test:$1/tpgt_1
    hold_device "$1" "$2"
    mkdir -p "$portal/lun/lun_0" "$portal/np/127.0.0.1:3260"
    ln -s "$store" "$portal/lun/lun_0/disk"
    echo 0 >"$portal/attrib/authentication"
    echo 0 >"$portal/attrib/demo_mode_write_protect"
    echo 1 >"$portal/attrib/generate_node_acls"
    echo 1 >"$portal/enable"
    iscsiadm -m node -T "iqn.2020-01.test:$1" -p 127.0.0.1 -o new
    iscsiadm -m node -T "iqn.2020-01.test:$1" -p 127.0.0.1 --login
}

# nvme_subsystem NAME DEVICE: the kernel's NVMe target opens the device, and does not claim it.
nvme_subsystem() {
    subsystem=/sys/kernel/config/nvmet/subsystems/$1
    mkdir -p "$subsystem/namespaces/1"
    echo 1 >"$subsystem/attr_allow_any_host"
    printf %s "$2" >"$subsystem/namespaces/1/device_path"
    echo 1 >"$subsystem/namespaces/1/enable"
}

# nvme_tcp_disk NAME DEVICE [OPTION]: serves the device, and connects to it. It would reconnect for ever.
nvme_tcp_disk() {
    nvme_subsystem "$1" "$2"
    port=/sys/kernel/config/nvmet/ports/1
    if [ ! -e $port ]; then
        mkdir $port
        for setting in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4420; do
            echo "${setting#*=}" >"$port/addr_${setting%=*}"
        done
    fi
    ln -s "$subsystem" "$port/subsystems/$1"
    echo "transport=tcp,traddr=127.0.0.1,trsvcid=4420,nqn=$1,ctrl_loss_tmo=-1${3:+,$3}" >/dev/nvme-fabrics
}

start_iscsi() {
    start_target
    modprobe -a iscsi_tcp sd_mod
    initramfs /usr/sbin/iscsid
    mkdir -p /run/lock/iscsi /run/boot/etc/iscsi /run/boot/var/lib/iscsi
    echo InitiatorName=iqn.2020-01.test:guest | tee /etc/iscsi/initiatorname.iscsi \
        >/run/boot/etc/iscsi/initiatorname.iscsi
    : >/etc/iscsi/iscsid.conf
    : >/run/boot/etc/iscsi/iscsid.conf
    storage_daemon /usr/sbin/iscsid --foreground
    await grep -q ISCSIADM /proc/net/unix
}

# serve_nfs DIRECTORY...
serve_nfs() {
    modprobe -a nfsd nfsv3
    mount -t nfsd nfsd /proc/fs/nfsd
    rpcbind
    number=0
    for directory; do
        exportfs -o "rw,sync,no_root_squash,no_subtree_check,fsid=$((number += 1))" "127.0.0.1:$directory"
    done
    # Debian 11's has no --ttl.
    rpc.mountd --no-nfs-version 4 --ttl 2000000000 2>/dev/null || rpc.mountd --no-nfs-version 4
    rpc.nfsd --no-nfs-version 4 2
}

# nfs DIRECTORY POINT
nfs() {
    mkdir -p "$2"
    mount -t nfs -o vers=3,nolock,hard "127.0.0.1:$1" "$2"
}

# stack_with_nfs POINT OPTIONS: the stack as the root, with /export mounted there. Its server holds none of it.
stack_with_nfs() {
    serve_nfs /export
    stack
    mkdir "/sysroot$1"
    mount -t nfs -o "vers=3,nolock,hard,$2" 127.0.0.1:/export "/sysroot$1"
    hide_nfs_server /export
    enter_root /sysroot
}

# hide_nfs_server DIRECTORY...: the kernel goes on serving what has been mounted.
hide_nfs_server() {
    # shellcheck disable=SC2046
    kill -KILL $(pidof rpc.mountd rpcbind)
    umount -l "$@"
}

# From now on every packet vanishes.
cut_network() {
    tc qdisc add dev lo root netem loss 100%
}

# live_root: an overlay of a squashfs and an ext4 file, both on vdb, which is mounted inside it.
live_root() {
    ext4 /dev/vdb /medium 256M
    mkdir -p /tree /lower /upper
    cp -a /etc /tree
    mksquashfs /tree /medium/root.squashfs -quiet -no-progress -noI -noD -noF
    mount -o loop,ro /medium/root.squashfs /lower
    truncate -s 64M /medium/changes
    ext4 /medium/changes /upper
    mkdir /upper/files /upper/work
    mount -t overlay -o lowerdir=/lower,upperdir=/upper/files,workdir=/upper/work live /sysroot
    mkdir -p /sysroot/live/medium
    mount --move /medium /sysroot/live/medium
    enter_root /sysroot
}

# firmware_raid_root FORMAT: the root is md11 in the container md10, and mdmon runs from /usr.
firmware_raid_root() {
    mdadm --create /dev/md10 --run --quiet --metadata "$1" --raid-devices 2 /dev/vdb /dev/vdc
    mdadm --create /dev/md11 --run --quiet --level 1 --raid-devices 2 --size 64M /dev/md10 \
        >/dev/null 2>&1
    ext4 /dev/md11 /sysroot
    await grep -q none /sys/block/md11/md/resync_start
    enter_root /sysroot
}

# write_data DIRECTORY...: leaves it in the page cache.
write_data() {
    for directory; do seq 20000 >"$directory/precious"; done
}

# write_and_keep_open DIRECTORY: the same for NFS, which writes a file out when it is closed.
# A second argument is a command to run between the open and the write.
write_and_keep_open() {
    # shellcheck disable=SC2016
    daemon perl -e 'open(FILE, ">$ARGV[0]/precious"); system $ARGV[1]; syswrite FILE, join("\n", 1 .. 20000) . "\n";
        open(READY, ">/run/written"); close READY; sleep 9999' "$1" "${2:-true}"
    await test -e /run/written
}

# keep_dirty: the kernel writes nothing out until it is asked to.
keep_dirty() {
    echo 80 >/proc/sys/vm/dirty_ratio
    echo 70 >/proc/sys/vm/dirty_background_ratio
    echo 0 >/proc/sys/vm/dirty_writeback_centisecs
}

# on_served_disk NAME: ext4 on LUKS on a disk that the test will stall, with data unwritten.
# The disk's own timeout is so long that the kernel never gives up on it.
on_served_disk() {
    await test -b "/dev/$1"
    [ ! -e "/sys/block/$1/queue/io_timeout" ] || echo 900000 >"/sys/block/$1/queue/io_timeout"
    luks "/dev/$1" served 2
    ext4 /dev/mapper/served /served 32M
    sync
    write_data / /served
}

## Judging

fault() {
    echo "fault: $*"
}

# has_data NAME DIRECTORY
has_data() {
    seq 20000 | cmp -s - "$2/precious" || fault "$1 lost data"
}

# mount_as NAME SOURCE [OPTION...]: on /mnt/NAME.
mount_as() {
    name=$1
    shift
    mkdir -p "/mnt/$name"
    mount "$@" "/mnt/$name" || fault "$name does not mount"
}

# verify_ext4 NAME SOURCE [DIRECTORY]: the data is in DIRECTORY of that file system.
verify_ext4() {
    ext4_is_clean "$2" || fault "$1 is dirty"
    mount_as "$1" "$2"
    has_data "$1" "/mnt/$1/${3:-}"
}

verify_images() {
    for image in /mnt/root/images/*; do verify_ext4 "${image##*/}" "$image"; done
}

# verify_members ARRAY DEVICE DEVICE
verify_members() {
    { md_is_clean "$2" && md_is_clean "$3"; } || fault "$1 will resync"
}

# verify_stack [DIRECTORY]
verify_stack() {
    verify_members md0 /dev/vdb /dev/vdc
    open_stack || fault 'the stack does not open'
    verify_ext4 root /dev/mapper/vg-root "${1:-}"
}

verify_served_disk() {
    verify_stack
    luks_open /dev/vdf served
    verify_ext4 served /dev/mapper/served
}

# is_blank DEVICE: nothing was written to its first 64 MiB.
is_blank() {
    cmp -s -n 64M "$1" /dev/zero
}

# verify_whole ARRAY MEMBER...: it assembles without force, and no member is marked as failed.
verify_whole() {
    array=$1
    shift
    mdadm --assemble --quiet "/dev/$array" "$@" || fault "$array does not assemble"
    grep -qx 0 "/sys/block/$array/md/degraded" || fault "$array is degraded"
    grep -qx none "/sys/block/$array/md/resync_start" || fault "$array will resync"
}

# verify_parity_array MEMBER...: all are back. As after a power cut, md1 may resync and its journal replay.
verify_parity_array() {
    modprobe raid456
    mdadm --assemble --quiet /dev/md1 "$@" || fault 'md1 does not assemble'
    grep -qx 0 /sys/block/md1/md/degraded || fault 'md1 is degraded'
    mount_as san /dev/md1
    has_data san /mnt/san
}

# verify_firmware_raid TEXT: what `mdadm --examine` says of a clean member.
verify_firmware_raid() {
    for member in /dev/vdb /dev/vdc; do
        mdadm --examine $member | grep -q "$1" || fault "$member is marked dirty"
    done
    # As udev would. mdadm 4.4 crashes in `--assemble` of a DDF container.
    mdadm --incremental --quiet /dev/vdb
    mdadm --incremental --quiet /dev/vdc
    verify_ext4 root "/dev/$(awk '/raid1 vd/ { print $1 }' /proc/mdstat)"
    ! dmesg | grep -q 'not clean\|resync of RAID' || fault 'the array resyncs'
}
