#!/bin/sh
# Debian 13 with initramfs-tools in dracut's place; laid out as system.sh lays out its directory.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
echo update_initramfs=no >update-initramfs.conf
install -D -m 644 update-initramfs.conf tree/etc/initramfs-tools/update-initramfs.conf
install_in tree initramfs-tools cryptsetup-initramfs busybox dracut- dracut-core-
echo update_initramfs=yes >tree/etc/initramfs-tools/update-initramfs.conf
echo RESUME=none >tree/etc/initramfs-tools/conf.d/resume
in_tree tree mkinitramfs -o /initrd.new "$(cat "$2/version")"
install -m 644 tree/initrd.new initrd.img
rm -f tree/initrd.new tree/boot/initrd.img-* update-initramfs.conf
ln -s "$2/vmlinuz" "$2/version" .
