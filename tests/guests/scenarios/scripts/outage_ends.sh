# shellcheck shell=sh
# shellcheck disable=SC2154
# Storage of one `kind` is away for a minute with data unwritten, and then returns.

build() {
    case $kind in
    nvme)
        start_target
        modprobe -a nvmet-tcp nvme-tcp
        nvme_tcp_disk test /dev/vdd reconnect_delay=2
        await test -b /dev/nvme0n1
        ext4 /dev/nvme0n1 /away 32M
        ;;
    multipath)
        modprobe -a dm-multipath dm-round-robin
        queueing_map paths 32 /dev/vdd
        ext4 /dev/mapper/paths /away
        ;;
    nfs)
        ext4 /dev/vdd /export 32M
        stack_with_nfs /away rw
        ;;
    esac
    sync
}

trouble() {
    keep_dirty
    write_data /
    case $kind in
    nvme)
        write_data /away
        link=/sys/kernel/config/nvmet/ports/1/subsystems/test
        far_side 60 "ln -s /sys/kernel/config/nvmet/subsystems/test $link"
        rm $link
        await grep -q connecting /sys/class/nvme/nvme0/state
        ;;
    multipath)
        write_data /away
        far_side 60 '/usr/sbin/dmsetup message paths 0 reinstate_path /dev/vdd' /usr/sbin/dmsetup
        dmsetup message paths 0 fail_path /dev/vdd
        ;;
    nfs)
        far_side 60 'ip link set lo up'
        write_and_keep_open /away 'ip link set lo down'
        ;;
    esac
}

verify() {
    verify_stack
    # The NFS server's file system is the far side's to unmount.
    [ "$kind" = nfs ] || ext4_is_clean /dev/vdd || fault 'away is dirty'
    mount_as away /dev/vdd
    has_data away /mnt/away
}
