#!/bin/sh
# boot.img and root.img with one ostree deployment, whose kernel options are in `options`. The repository has a
# second commit, for an update. /usr/share/generation tells the two apart.
# needs: disks@ostree
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
overlay "$2/tree"
os=view/os
mkdir $os view/sysroot
debugfs -R "rdump / $os" "$2/root.img"
modules=$os/usr/lib/modules/$(cat "$2/version")
cp "$2/vmlinuz" "$modules/vmlinuz"
cp "$2/initrd.img" "$modules/initramfs.img"
sed -i '\| / |d' $os/etc/fstab
mv $os/etc $os/usr/etc
(cd $os && rm -rf var/* dev/* lost+found vmlinuz* initrd.img* home opt root srv mnt usr/local)
mkdir $os/sysroot
ln -s sysroot/ostree var/home var/opt var/srv var/mnt $os
ln -s var/roothome $os/root
ln -s ../var/usrlocal $os/usr/local
printf 'd /var/%s\n' home opt srv mnt roothome usrlocal usrlocal/bin >$os/usr/lib/tmpfiles.d/ostree-var.conf

# shellcheck disable=SC2016
in_tree view sh -ec '
    ostree admin init-fs --modern /sysroot
    ostree admin os-init --sysroot /sysroot debian
    ostree config --repo /sysroot/ostree/repo set sysroot.bootloader none
    for generation in 1 2; do
        echo $generation >/os/usr/share/generation
        ostree commit --repo /sysroot/ostree/repo --branch debian/$generation --tree dir=/os
    done
    ostree admin deploy --sysroot /sysroot --os debian --karg-none --karg root=/dev/vdb --karg rw debian/1'
sed -n 's/^options //p' view/sysroot/boot/loader/entries/*.conf >options

cp --sparse=always "$2/boot.img" .
options=lazy_itable_init=0,lazy_journal_init=0,nodiscard
mkdir view/sysroot/boot/efi
mke2fs -q -F -t ext4 -b 4096 -L boot -E "$options,offset=$((257 * 1024 * 1024))" -d view/sysroot/boot boot.img 768M
rm -rf view/sysroot/boot/*
truncate -s 2G root.img
mke2fs -q -F -t ext4 -b 4096 -L root -E "$options" -d view/sysroot root.img
