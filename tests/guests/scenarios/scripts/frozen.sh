# shellcheck shell=sh
# The root is frozen, and so are a file system on it and one that is mounted nowhere any more.

build() {
    image inner /inner
    image detached /detached
    image waiting /waiting
    sync
}

trouble() {
    write_data / /inner /detached
    fsfreeze -f /detached
    umount -l /detached
    fsfreeze -f /inner
    write_data /waiting
    fsfreeze -f /
    daemon sh -c 'echo blocked >/blocked'
}

verify() {
    verify_stack
    verify_images
}
