# shellcheck shell=sh
# A live system, whose medium is mounted inside the root that it carries.

build() { live_root; }

trouble() {
    write_data / /live/medium
}

verify() {
    verify_ext4 medium /dev/vdb
    verify_ext4 changes /mnt/medium/changes files
}
