# shellcheck shell=sh
# A user's processes bear the names of storage daemons, and ours. They write to the root and ignore SIGTERM.

trouble() {
    mkdir -m 777 /user
    for name in mdmon iscsid multipathd pivotdown:pid1; do
        cp /usr/bin/sleep "/user/$name"
        # shellcheck disable=SC2016
        daemon setpriv --reuid 1000 --regid 1000 --clear-groups \
            sh -c 'trap "" TERM; exec "$0" 9999 >"$0.log"' "/user/$name"
        await grep -qx "$name" /proc/$!/comm
    done
    write_data /
}
