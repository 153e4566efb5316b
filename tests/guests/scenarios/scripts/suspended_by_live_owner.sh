# shellcheck shell=sh
# A process has suspended a mapping, works below it for a few seconds, and resumes it.

build() {
    dmsetup create owned --table '0 65536 linear /dev/vdd 0'
    ext4 /dev/mapper/owned /owned
    sync
}

trouble() {
    write_data / /owned
    # In a mount namespace of its own it still finds its programs after a pivot.
    daemon unshare --mount sh -c 'exec 3<>/dev/mapper/control
        dmsetup suspend --nolockfs owned
        : >/run/suspended
        sleep 6
        if dmsetup info owned | grep -q SUSPENDED; then echo "owner: still suspended" >&4; fi
        dmsetup resume owned' 4>/dev/kmsg
    await test -e /run/suspended
}

verify() {
    verify_stack
    verify_ext4 owned /dev/vdd
}
