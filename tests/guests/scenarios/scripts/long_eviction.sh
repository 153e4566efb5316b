# shellcheck shell=sh
# The root's unmount has many cached names and pages to free, and nothing to write meanwhile.

build() {
    seq -f /missing-%g 900000 | xargs rm -f
    awk '$1 < 700000 { exit 1 }' /proc/sys/fs/dentry-state
}

trouble() { write_data /; }
