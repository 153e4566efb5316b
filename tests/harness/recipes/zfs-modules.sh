#!/bin/sh
# OpenZFS's modules for Debian 13's kernel, in modules/. Compiling them takes long, so they have a recipe
# of their own.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
version=$(cat "$2/version")
overlay "$2/tree"
sed -i 's/ main$/ main contrib/' view/etc/apt/sources.list
install_in view dkms "linux-headers-$version"
# Without the kernel's BTF, which pahole takes minutes to extend.
rm -f "view/usr/src/linux-headers-$version/vmlinux"
install_in view zfs-dkms
cp -r "view/usr/lib/modules/$version/updates/dkms" modules
ls modules/zfs.ko*
