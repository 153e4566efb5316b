# shellcheck shell=sh
# shellcheck disable=SC2154
# The disk behind a network disk's server stalls, with the link up. For NVMe/TCP the kernel then resets the
# controller. Beside nbd, some other connection goes unanswered.

build() {
    start_target
    modprobe -a virtio_scsi sd_mod nvmet-tcp nvme-tcp nbd dummy
}

trouble() {
    await test -b /dev/sda
    echo 900000 >/sys/block/sda/queue/io_timeout
    if [ "$kind" = nvme ]; then
        nvme_tcp_disk test /dev/sda
        disk=/dev/nvme0n1
        await test -b $disk
    else
        initramfs /usr/bin/nbd-server
        printf '[generic]\n[disk]\nexportname = /dev/sda\nflush = true\n' >/run/boot/etc/nbd
        storage_daemon /usr/bin/nbd-server -n -C /etc/nbd
        await listens 10809
        disk=/dev/nbd0
        nbd-client 127.0.0.1 $disk -name disk
        leave_initramfs
        ip link add nowhere up type dummy
        ip address add 192.0.2.1/24 dev nowhere
        far_side 0 'exec -a @far/nc /sh 192.0.2.2 514'
    fi
    ext4 $disk /served 32M
    sync
    write_data / /served
}

verify() {
    verify_stack
    verify_ext4 served /dev/vdf
}
