# shellcheck shell=sh
# An NVMe/TCP disk with native multipath reconnects for ever, under a dm-crypt mapping with no UUID.

build() {
    start_target
    modprobe -a nvmet-tcp nvme-tcp
    nvme_tcp_disk test /dev/vdd reconnect_delay=2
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
