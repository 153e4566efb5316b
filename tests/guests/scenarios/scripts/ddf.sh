# shellcheck shell=sh
# The root is on a DDF array, which a write has just marked dirty.

build() { firmware_raid_root ddf; }

trouble() {
    echo 60 >/sys/block/md11/md/safe_mode_delay
    dd if=/dev/zero of=/dirty count=1 conv=fsync status=none
    write_data /
}

verify() { verify_firmware_raid 'Optimal, Consistent'; }
