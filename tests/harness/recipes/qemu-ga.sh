#!/bin/sh
# files.tar: qemu-guest-agent, socat to talk to it, and the libraries that Debian 13's full guest lacks for them.
# needs: system@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
overlay "$2/tree"
install_in view qemu-guest-agent socat
umount view
tar -cf files.tar -C changes/upper usr/bin usr/sbin/qemu-ga usr/lib/x86_64-linux-gnu
