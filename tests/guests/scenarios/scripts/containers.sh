# shellcheck shell=sh
# A container host. The benchmarks use `start_containers` too.

# start_containers COUNT PAUSED: as Docker lays them out. Each has an overlay root that the host mounts
# too, two volumes, a tmpfs, mount and PID namespaces, a cgroup and three processes, the first of which
# handles SIGTERM. The first PAUSED of them are frozen.
start_containers() {
    mountpoint -q /sys/fs/cgroup || mount -t cgroup2 none /sys/fs/cgroup
    mkdir -p /containers/image && cd /containers/image || return
    mkdir bin dev data logs tmp
    cp /run/guest/busybox bin/sh
    ln -s sh bin/sleep
    mknod dev/null c 1 3
    cd /containers || return
    # A new namespace is a copy, and this one's mount table stays short.
    unshare --mount sleep 9999 >/dev/null 2>&1 &
    template=$!
    await grep -q nanosleep /proc/$template/wchan
    # No programs but the containers' own are executed: under emulation each takes tens of milliseconds.
    perl - "$1" $template <<'PERL'
my ($count, $template) = @ARGV;
my %number = (mount => 165, umount2 => 166, pivot_root => 155, unshare => 272, setns => 308,
    open_tree => 428, move_mount => 429);
my ($AT_FDCWD, $NEWNS, $NEWPID, $CLONE_CLOEXEC, $EMPTY_PATH, $DETACH) = (-100, 0x20000, 0x20000000, 0x80001, 4, 2);
sub call {
    my ($name, @arguments) = @_;
    my $result = syscall($number{$name}, @arguments);
    return $result >= 0 ? $result : die "$name: $!";
}
open(my $namespace, '<', "/proc/$template/ns/mnt") or die;
for my $id (1 .. $count) {
    mkdir $_ or die for $id, map("$id/$_", qw(upper work root data logs)), "/sys/fs/cgroup/$id";
    call('mount', 'overlay', "$id/root", 'overlay', 0, "lowerdir=image,upperdir=$id/upper,workdir=$id/work");
    if (fork) { wait; $? == 0 or die; next }
    open(my $cgroup, '>', "/sys/fs/cgroup/$id/cgroup.procs") or die;
    syswrite($cgroup, 0) or die;
    my @trees = map { call('open_tree', $AT_FDCWD, "$id/$_", $CLONE_CLOEXEC) } qw(root data logs);
    call('setns', fileno $namespace, $NEWNS);
    call('unshare', $NEWNS | $NEWPID);
    call('move_mount', shift @trees, '', $AT_FDCWD, "/mnt/$_", $EMPTY_PATH) for '', qw(data logs);
    call('mount', 'none', '/mnt/tmp', 'tmpfs', 0, 0);
    chdir '/mnt' or die;
    call('pivot_root', '.', '.');
    call('umount2', '.', $DETACH);
    chdir '/' or die;
    exit if fork // die;
    exec '/bin/sh', '-c', 'exec >/logs/log 2>&1; trap "echo stopped >/data/state; exit" TERM
        /bin/sleep 99999 & /bin/sleep 99999 & echo started >/data/state; while :; do wait; done';
}
PERL
    kill $template
    await sh -c "test \$(pgrep -cx sleep) -ge $(($1 * 2))"
    for id in $(seq "$2"); do echo 1 >"/sys/fs/cgroup/$id/cgroup.freeze"; done
}

build() {
    start_containers 6 2
}

trouble() {
    write_data / /containers/1/root /containers/6/root
}

verify() {
    verify_stack
    has_data 'a paused container' /mnt/root/containers/1/upper
    has_data 'a running container' /mnt/root/containers/6/upper
    grep -qx started /mnt/root/containers/1/data/state || fault 'a paused container ran again'
}
