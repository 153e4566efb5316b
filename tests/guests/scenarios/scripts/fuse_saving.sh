# shellcheck shell=sh
# fuse-zip writes its archive only after its unmount, to a file system on which it has nothing open until
# then. With `other=stopped` a second FUSE daemon does not answer, and with `other=held` the kernel holds
# the archive's mount.

build() {
    # A pivot changes the root of every process, so only a path below /dev still leads there after it.
    ext4 /dev/vdd /dev/archives 64M
    mkdir /zip /source /other
    start_target
    sync
}

trouble() {
    daemon fuse-zip -f /dev/archives/work.zip /zip
    await mountpoint -q /zip
    seq 1000000 >/zip/numbers
    write_data / /zip
    case ${other:-} in
    stopped)
        daemon bindfs -f /source /other
        await mountpoint -q /other
        kill -STOP $!
        ;;
    held) hold_file held /zip/held ;;
    esac
}

verify() {
    verify_stack
    ext4_is_clean /dev/vdd || fault 'archives is dirty'
    mount_as archives /dev/vdd
    mkdir /mnt/unpacked
    busybox unzip -q -d /mnt/unpacked /mnt/archives/work.zip precious || true
    has_data archive /mnt/unpacked
}
