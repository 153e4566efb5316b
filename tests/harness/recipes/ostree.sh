#!/bin/sh
# Debian 13 with ostree's tools, laid out as system.sh lays out its directory.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
install_in tree ostree ostree-boot
printf '[sysroot]\nreadonly = true\n' >tree/usr/lib/ostree/prepare-root.conf
overlay "$PWD/tree"
in_tree view dracut --force --no-hostonly --zstd --add ostree /initrd.img "$(cat "$2/version")"
install -m 644 view/initrd.img initrd.img
ln -s "$2/vmlinuz" "$2/version" .
