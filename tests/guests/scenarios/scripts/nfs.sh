# shellcheck shell=sh
# The root is on NFS. So is /home, which holds a loop file, and which the server keeps on vdb.

build() {
    mkdir -p /export/root /export/home
    mount -t tmpfs export /export/root
    mkfs.vfat -F 16 /dev/vdb 65536
    mount /dev/vdb /export/home
    serve_nfs /export/root /export/home
    nfs /export/root /sysroot
    nfs /export/home /sysroot/home
    truncate -s 24M /sysroot/home/disk
    ext4 /sysroot/home/disk /sysroot/disk
    hide_nfs_server /export/root /export/home
    enter_root /sysroot
}

trouble() { write_data / /home /disk; }

verify() {
    mount_as home /dev/vdb
    has_data home /mnt/home
    verify_ext4 disk /mnt/home/disk
}
