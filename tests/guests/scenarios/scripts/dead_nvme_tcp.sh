# shellcheck shell=sh
# An NVMe/TCP disk with native multipath reconnects for ever, under a dm-crypt mapping with no UUID.

build() {
    start_target
    modprobe -a nvmet-tcp nvme-tcp
    target=/sys/kernel/config/nvmet
    mkdir -p $target/subsystems/test/namespaces/1 $target/ports/1
    echo 1 >$target/subsystems/test/attr_allow_any_host
    printf /dev/vdd >$target/subsystems/test/namespaces/1/device_path
    echo 1 >$target/subsystems/test/namespaces/1/enable
    for setting in trtype=tcp adrfam=ipv4 traddr=127.0.0.1 trsvcid=4420; do
        echo "${setting#*=}" >"$target/ports/1/addr_${setting%=*}"
    done
    ln -s $target/subsystems/test $target/ports/1/subsystems/test
    echo transport=tcp,traddr=127.0.0.1,trsvcid=4420,nqn=test,ctrl_loss_tmo=-1,reconnect_delay=2 >/dev/nvme-fabrics
    await test -b /dev/nvme0n1
    test -d /sys/block/nvme0c0n1
    # The key goes in as hex, so that only the kernel has it in the form that is searched for.
    key=5049564f54444f574e2d564f4c554d452d4b45592d322d464952535448414c46
    key=${key}5049564f54444f574e2d564f4c554d452d4b45592d322d4f5448455248414c46
    dmsetup create bare --table "0 65536 crypt aes-xts-plain64 $key 0 /dev/nvme0n1 0"
    ext4 /dev/mapper/bare /san
    sync
}

trouble() {
    write_data / /san
    rm /sys/kernel/config/nvmet/ports/1/subsystems/test
    await grep -q connecting /sys/class/nvme/nvme0/state
}
