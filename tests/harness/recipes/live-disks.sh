#!/bin/sh
# medium.iso with a live system, and persistence.img, an ext4 file system that keeps all changes to it.
# needs: disks@live
mkdir -p root medium/live persistence
debugfs -R 'rdump / root' "$2/root.img"
: >root/etc/fstab
mksquashfs root medium/live/filesystem.squashfs -quiet -no-progress -comp lz4
cp "$2/vmlinuz" "$2/initrd.img" medium/live
xorriso -as mkisofs -quiet -r -o medium.iso medium
echo '/ union' >persistence/persistence.conf
truncate -s 2G persistence.img
mke2fs -q -F -t ext4 -L persistence -E lazy_itable_init=0,lazy_journal_init=0 -d persistence persistence.img 512M
rm -rf root medium persistence
