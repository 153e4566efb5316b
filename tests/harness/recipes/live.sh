#!/bin/sh
# Debian 13 with live-boot, laid out as system.sh lays out its directory.
# needs: initramfs-tools
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
echo update_initramfs=no >tree/etc/initramfs-tools/update-initramfs.conf
install_in tree live-boot live-boot-initramfs-tools
# This rule would keep the tray locked for good. Without it the kernel locks it while the medium is in use.
: >tree/usr/lib/udev/rules.d/60-cdrom_id.rules
in_tree tree mkinitramfs -o /initrd.new "$(cat "$2/version")"
install -m 644 tree/initrd.new initrd.img
rm tree/initrd.new
ln -s "$2/vmlinuz" "$2/version" .
