# shellcheck shell=sh
# Mounts that are hard to reach or to name. Each is written to just before it goes out of reach.

build() {
    modprobe autofs4
    for name in bottom top shadowed shared moved private pinned automatic odd; do
        image $name /new/$name
    done
    sync
}

# place NAME DIRECTORY
place() {
    mkdir -p "$2"
    mount --move "/new/$1" "$2"
}

trouble() {
    write_data / /new/*
    place bottom /stacked
    place top /stacked
    place shadowed /shadow/below
    mount -t tmpfs cover /shadow

    mkdir /shared /peer /follower
    mount -t tmpfs --make-shared shared /shared
    mount --bind /shared /peer
    mount --bind --make-slave /shared /follower
    place shared /shared/inside
    place moved /run/shutdown/mounts/0123456789abcdef

    for name in 'a b' 'a\tb' 'a\nb' 'a\\b' 'a\\040b' '\0377\0376' 'a (deleted)' '-a'; do
        point=/odd/$(printf %b "$name")
        mkdir -p "$point"
        mount --bind /new/odd "$point"
    done
    umount /new/odd

    automounts
    # One namespace lives by a process, the other by a mount alone.
    daemon unshare --mount sh -c ': >/run/unshared; exec sleep 9999'
    await test -e /run/unshared
    umount /new/private
    : >/run/namespace
    unshare --mount=/run/namespace true
    umount /new/pinned
}

# No request is ever answered, and the first one is told on the console.
automounts() {
    mkfifo /run/requests
    mkdir -p /auto/idle /auto/mounted /auto/map
    initramfs
    daemon chroot /run/boot /sh -c 'exec 3<>/run/requests 4>/dev/kmsg; : >/run/listening
        read -r -n 1 _ <&3; echo "<2>guest: autofs was triggered" >&4'
    mkdir /run/sendsigs.omit.d
    echo $! >/run/sendsigs.omit.d/automount
    await test -e /run/listening
    leave_initramfs
    setsid -w sh -ec 'exec 3<>/run/requests
        mount -t autofs -o fd=3,minproto=5,maxproto=5,direct idle /auto/idle
        mount -t autofs -o fd=3,minproto=5,maxproto=5,direct mounted /auto/mounted
        mount -t autofs -o fd=3,minproto=5,maxproto=5,indirect map /auto/map
        mkdir /auto/map/key /auto/map/ghost
        mount --move /new/automatic /auto/mounted
        mount --bind /auto/mounted /auto/map/key'
}

verify() {
    verify_stack
    verify_images
}
