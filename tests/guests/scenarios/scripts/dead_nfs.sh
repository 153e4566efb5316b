# shellcheck shell=sh
# An NFS server stops answering with data unwritten. Inside its mount lie another, and a healthy disk.

build() {
    mkdir -p /run/outer /run/inner
    mount -t tmpfs export /run/outer
    mount -t tmpfs export /run/inner
    serve_nfs /run/outer /run/inner
    nfs /run/outer /net
    nfs /run/inner /net/deep/inner
    ext4 /dev/vdd /net/deep/local 32M
    mkdir /net/deep/inner/memory
    mount -t tmpfs memory /net/deep/inner/memory
    hide_nfs_server /run/outer /run/inner
    sync
}

trouble() {
    write_data / /net/deep/local
    daemon sh -c 'exec >/net/deep/inner/open; seq 20000; : >/run/written; exec sleep 9999'
    await test -e /run/written
    cut_network
}

verify() {
    verify_stack
    verify_ext4 local /dev/vdd
}
