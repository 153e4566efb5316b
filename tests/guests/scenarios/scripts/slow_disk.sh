# shellcheck shell=sh
# 24 MiB are unwritten, for a disk that takes 1 MiB a second.

trouble() {
    # QEMU merges what is queued, and pays for a large request with one long silence.
    echo 64 >/sys/block/vdb/queue/max_sectors_kb
    echo 8 >/sys/block/vdb/queue/nr_requests
    keep_dirty
    yes 0123456789 | head -c 24M >/large
    write_data /
}

verify() {
    verify_stack
    yes 0123456789 | head -c 24M | cmp -s - /mnt/root/large || fault 'the large file lost data'
}
