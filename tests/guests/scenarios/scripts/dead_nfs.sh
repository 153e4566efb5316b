# shellcheck shell=sh
# An NFS server stops answering with data unwritten. Inside its mount lie another, and a healthy disk.

build() {
    mkdir -p /export/outer /export/inner
    mount -t tmpfs export /export/outer
    mount -t tmpfs export /export/inner
    serve_nfs /export/outer /export/inner
    stack
    for name in outer:/net inner:/net/deep/inner; do
        mkdir -p "/sysroot${name#*:}"
        # With nothing cached, every step of a walk asks the server.
        mount -t nfs -o vers=3,nolock,hard,actimeo=0 "127.0.0.1:/export/${name%:*}" "/sysroot${name#*:}"
    done
    ext4 /dev/vdd /sysroot/net/deep/local 32M
    mkdir /sysroot/net/deep/inner/memory
    mount -t tmpfs memory /sysroot/net/deep/inner/memory
    hide_nfs_server /export/outer /export/inner
    enter_root /sysroot
}

trouble() {
    write_data / /net/deep/local
    write_and_keep_open /net/deep/inner 'tc qdisc add dev lo root netem loss 100%'
}

verify() {
    verify_stack
    verify_ext4 local /dev/vdd
}
