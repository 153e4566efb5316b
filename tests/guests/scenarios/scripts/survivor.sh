# shellcheck shell=sh
# A process that the init spares truncates its file on SIGTERM, and needs eight seconds to write it anew.

build() {
    ext4 /dev/vdd /state 32M
    write_data /state
    sync
}

trouble() {
    saver @saver /state 8 5>>/state/precious
    write_data /
}

verify() {
    verify_stack
    verify_ext4 state /dev/vdd
}
