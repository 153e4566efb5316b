# shellcheck shell=sh
# A user's process hangs in mmap(2) on a dead NFS server, and so does one of root's. Reading their command
# lines hangs too. Another process of root's needs five seconds to save.

build() {
    mkdir /export
    mount -t tmpfs export /export
    seq 10000 >/export/library
    stack_with_nfs /net ro,noac
    ext4 /dev/vdd /state 32M
    sync
}

trouble() {
    saver saver /state 5
    write_data /
    stuck=
    for user in 1000 0; do
        # shellcheck disable=SC2016
        daemon perl -e 'open(FILE, "/net/library") or die; open(READY, ">/run/user$ARGV[0]"); $< = $> = $ARGV[0];
            sleep 3; syscall(9, 0, 4096, 1, 2, fileno(FILE), 0)' $user
        stuck="$stuck $!"
        await test -e /run/user$user
    done
    cut_network
    for pid in $stuck; do await grep -q do_mmap "/proc/$pid/stack"; done
}

verify() {
    verify_stack
    verify_ext4 state /dev/vdd
}
