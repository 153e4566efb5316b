#!/bin/sh
# tools@RELEASE: the small guest's userland, in tree/. For one more package, see packages.sh: it rebuilds nothing.
# needs: debian@ARGUMENT
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
# The other releases run only the scenarios of stuck storage.
case $1 in
11) more=usrmerge ;;
13) more='bcache-tools btrfs-progs erofs-utils tgt keyutils zfs-fuse nut-server nut-client plymouth strace autofs
    attr lz4 lzop bzip2 util-linux-extra bsdutils socat' ;;
*) more=util-linux-extra ;;
esac
# shellcheck disable=SC2086
install_in tree busybox-static thin-provisioning-tools dmsetup xfsprogs squashfs-tools nbd-client nbd-server \
    open-iscsi nfs-kernel-server nfs-common fuse2fs fuse3 bindfs multipath-tools kpartx fdisk iproute2 xz-utils $more
ln -s "$2/vmlinuz" "$2/version" .
