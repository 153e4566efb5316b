# shellcheck shell=sh
# A scrub of btrfs on a slow disk has minutes to go, and ignores SIGKILL. So does a device replace.

build() {
    modprobe btrfs
    # Linux 6.12 does not register the replace target of a file system that has only one device.
    mkfs.btrfs -q -K /dev/vdd ${replace:+/dev/vdf -d raid0}
    mount_as scrubbed /dev/vdd
    head -c 160M /dev/zero >/mnt/scrubbed/large
    sync
}

trouble() {
    # This holds it back until the test has slowed the disk. A signal would end its effect.
    echo 100k | tee /sys/fs/btrfs/*/devinfo/1/scrub_speed_max
    if [ -n "${replace:-}" ]; then
        daemon btrfs replace start -B -K /dev/vdd /dev/vde /mnt/scrubbed
    else
        daemon btrfs scrub start -B /mnt/scrubbed
    fi
    await sh -c 'dmesg | grep -q "scrub: started\|dev_replace.*started"'
    write_data / /mnt/scrubbed
}

verify() {
    verify_stack
    modprobe btrfs
    btrfs device scan --all-devices
    mount_as scrubbed /dev/vdd
    has_data scrubbed /mnt/scrubbed
    if [ -n "${replace:-}" ] && ! btrfs replace status -1 /mnt/scrubbed | grep -q '% done\|finished'; then
        fault 'the replace does not go on'
    fi
}
