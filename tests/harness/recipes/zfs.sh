#!/bin/sh
# Debian 13 with OpenZFS, laid out as system.sh lays out its directory. files.tar brings OpenZFS to the small guest.
# needs: debian@13 zfs-modules
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
version=$(cat "$2/version")
cp -a "$2/tree" tree
sed -i 's/ main$/ main contrib/' tree/etc/apt/sources.list
cp -r "$3/modules" "tree/usr/lib/modules/$version/updates"
in_tree tree depmod "$version"
# An empty package tells apt that the modules are there.
mkdir -p modules/DEBIAN
printf '%s\n' 'Package: zfs-modules' 'Version: 99' 'Architecture: all' 'Maintainer: none' 'Description: built' \
    >modules/DEBIAN/control
dpkg-deb --build modules tree/modules.deb
install_in tree /modules.deb zfsutils-linux zfs-dracut
in_tree tree zgenhostid -f 0x7e570001
rm -rf modules tree/modules.deb tree/boot/initrd.img-*
(cd tree && tar -cf ../files.tar usr/sbin/zpool usr/sbin/zfs usr/lib/*/libzfs* usr/lib/*/libnvpair* usr/lib/*/libuutil* \
    usr/lib/modules/*/updates)
overlay "$PWD/tree"
in_tree view dracut --force --no-hostonly --zstd /initrd.img "$version"
install -m 644 view/initrd.img initrd.img
ln -s "$2/vmlinuz" "$2/version" .
