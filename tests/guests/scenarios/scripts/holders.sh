# shellcheck shell=sh
# Each file system is held in one way only, by a process that ignores SIGTERM; half of them are `@`.

build() {
    for name in executable cwd root descriptor mapping interpreter; do image $name /held/$name; done
    cp /usr/bin/sleep /held/executable
    cp /usr/bin/true /held/interpreter
    cp /usr/lib/x86_64-linux-gnu/libz.so.1 /held/mapping
    modprobe binfmt_misc
    mount -t binfmt_misc binfmt_misc /proc/sys/fs/binfmt_misc
    echo ':held:E::held::/held/interpreter/true:F' >/proc/sys/fs/binfmt_misc/register

    trap '' TERM HUP
    for mark in '' @; do
        hold "exec -a ${mark}holder /held/executable/sleep 9999"
        hold "cd /held/cwd; exec -a ${mark}holder sleep 9999"
        hold "exec -a ${mark}holder perl -e 'chroot q(/held/root); sleep 9999'"
        hold "exec -a ${mark}holder sleep 9999 3>>/held/descriptor/log 4>>/log"
        hold "LD_PRELOAD=/held/mapping/libz.so.1 exec -a ${mark}holder sleep 9999"
    done
    hold 'exec -a @holder sleep 9999 3</dev/mapper/crypt 4</dev/md0'
    sync
}

hold() {
    daemon bash -c "$1"
    await grep -q nanosleep /proc/$!/wchan
}

trouble() {
    write_data / /held/*
}

verify() {
    verify_stack
    verify_images
}
