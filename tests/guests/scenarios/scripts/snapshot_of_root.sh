# shellcheck shell=sh
# The root has an LVM snapshot, and a process that the init spares writes to the root at the very end.

build() {
    modprobe dm-snapshot
    mkdir /state
    yes old | head -c 200k >/state/precious
    lvcreate -q -y -s -L 32M -n before vg/root
}

trouble() {
    # An open file keeps the root writable, and this overwrites blocks that the snapshot still shares.
    # shellcheck disable=SC2016
    daemon bash -c 'exec -a @late perl -e "$0"' 'open(FILE, "+</state/precious");
        $SIG{TERM} = sub { syswrite FILE, "new\n" x 51200; exit };
        open(READY, ">/run/ready"); close READY; sleep 9999'
    await test -e /run/ready
    write_data /
}

verify() {
    modprobe dm-snapshot
    verify_stack
    mount_as before /dev/mapper/vg-before
    yes old | head -c 200k | cmp -s - /mnt/before/state/precious || fault 'the snapshot lost data'
}
