# shellcheck shell=sh
# A RAID5 has two local members and two on NVMe/TCP, and the network goes. With `state=active` the array is
# dirty by then, so that md has no superblock to write. With `spare=yes` one controller has a second,
# unused namespace, which goes only together with the member.

build() {
    start_target
    modprobe -a raid456 nvmet-tcp nvme-tcp
    partitions /dev/vdd 32M 32M 32M 32M
    nvme_tcp_disk first /dev/vdd3
    nvme_tcp_disk second /dev/vdd4
    if [ -n "${spare:-}" ]; then
        namespace=/sys/kernel/config/nvmet/subsystems/first/namespaces/2
        mkdir $namespace
        printf /dev/vde >$namespace/device_path
        echo 1 >$namespace/enable
        await test -b /dev/nvme0n2
    fi
    await test -b /dev/nvme0n1 -a -b /dev/nvme1n1
    mdadm --create /dev/md1 --run --quiet --level 5 --raid-devices 4 --metadata 1.2 --chunk 16 \
        --bitmap "${bitmap:-none}" --assume-clean /dev/vdd[12] /dev/nvme[01]n1
    ext4 /dev/md1 /san
    write_data /san
    sync
}

trouble() {
    [ "${state:-clean}" = clean ] || echo 0 >/sys/block/md1/md/safe_mode_delay
    seq 100 >/san/earlier
    sync
    await grep -q "${state:-clean}" /sys/block/md1/md/array_state
    write_data /
    seq 90000 >/san/unsynced
    rm /sys/kernel/config/nvmet/ports/1/subsystems/*
    for controller in nvme0 nvme1; do await grep -q connecting /sys/class/nvme/$controller/state; done
}

verify() {
    verify_stack
    verify_parity_array /dev/vdd[1-4]
}
