# shellcheck shell=sh
# shellcheck disable=SC2154
# Storage of one `kind` is gone for good, and all that was written to it has arrived.

build() {
    case $kind in
    nvme)
        start_target
        modprobe -a nvmet-tcp nvme-tcp
        partitions /dev/vdd 32M 32M 32M
        for number in 1 2 3; do nvme_tcp_disk "disk$number" "/dev/vdd$number"; done
        await test -b /dev/nvme2n1
        luks /dev/nvme0n1 san 2
        ext4 /dev/mapper/san /dead
        mkfs.vfat /dev/nvme1n1
        mount_as fat /dev/nvme1n1
        ;;
    multipath)
        modprobe -a dm-multipath dm-round-robin
        queueing_map paths 32 /dev/vdd
        ext4 /dev/mapper/paths /dead
        ;;
    nfs)
        mkdir /export
        mount -t tmpfs export /export
        stack_with_nfs /dead actimeo=0
        ;;
    esac
}

trouble() {
    write_data /dead
    sync
    # The second writes out what the first has committed to the journal.
    sync
    write_data /
    daemon sh -c 'cd /; exec sleep 9999'
    case $kind in
    nvme)
        rm /sys/kernel/config/nvmet/ports/1/subsystems/*
        for number in 0 1 2; do await grep -q connecting "/sys/class/nvme/nvme$number/state"; done
        ;;
    multipath)
        far_side 9999 :
        dmsetup message paths 0 fail_path /dev/vdd
        ;;
    nfs) cut_network ;;
    esac
}

verify() {
    verify_stack
    case $kind in
    nvme) luks_open /dev/vdd1 san && mount_as dead /dev/mapper/san ;;
    multipath) mount_as dead /dev/vdd ;;
    nfs) return ;;
    esac
    has_data dead /mnt/dead
}
