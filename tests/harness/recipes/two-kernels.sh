#!/bin/sh
# Debian 13 with GRUB's tools and the modules of a second kernel, for an upgrade. old/ and new/ each have
# a vmlinuz, its version, and an initrd.img with a shutdown hook that names it.
# needs: system@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree/" tree
install_in tree linux-image-cloud-amd64 grub2-common grub-efi-amd64-bin grub-efi-amd64-unsigned
mkdir old new
cp "$2/vmlinuz" "$2/version" "$2/initrd.img" old
basename tree/usr/lib/modules/*-cloud-* >new/version
mv tree/boot/vmlinuz-*-cloud-* new/vmlinuz
rm -f tree/boot/*-cloud-* tree/boot/initrd.img-*
echo 'console=ttyS0 loglevel=7 mitigations=off cryptomgr.notests no_timer_check norandmaps' \
    'systemd.default_device_timeout_sec=900 rd.shutdown.pivot=always' >cmdline
printf 'GRUB_TIMEOUT=0\nGRUB_DISTRIBUTOR=Debian\nGRUB_CMDLINE_LINUX="%s"\n' "$(cat cmdline)" >tree/etc/default/grub

overlay "$PWD/tree"
in_tree view dracut --force --no-hostonly --zstd /initrd.img "$(cat new/version)"
cp view/initrd.img new
hook=var/lib/dracut/hooks/shutdown/50-image.sh
mkdir -p "changes/${hook%/*}"
for kernel in old new; do
    echo "echo this is the $kernel image" >changes/$hook
    (cd changes && echo $hook | cpio -o -H newc | gzip) >>$kernel/initrd.img
done
chmod -R a+r old new
