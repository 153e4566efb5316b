#!/bin/sh
# system@RELEASE: the stock dracut image in initrd.img, beside the tree and kernel it is from.
# needs: debian@ARGUMENT
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
case $1 in
11 | 12) compress=--gzip ;;
*) compress=--zstd ;;
esac
overlay "$2/tree"
in_tree view dracut --force --no-hostonly --mdadmconf "$compress" /initrd.img "$(cat "$2/version")"
install -m 644 view/initrd.img initrd.img
ln -s "$2/tree" "$2/vmlinuz" "$2/version" .
