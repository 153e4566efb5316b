#!/bin/sh
# The small guest's userland, in tree/. For one more package, see packages.sh: it rebuilds nothing.
# needs: debian@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree" tree
install_in tree busybox-static thin-provisioning-tools dmsetup bcache-tools xfsprogs btrfs-progs \
    squashfs-tools erofs-utils nbd-client nbd-server open-iscsi tgt nfs-kernel-server nfs-common \
    fuse2fs fuse3 bindfs multipath-tools kpartx keyutils zfs-fuse nut-server nut-client plymouth \
    strace fdisk iproute2 autofs attr xz-utils lz4 lzop bzip2 util-linux-extra bsdutils socat
ln -s "$2/vmlinuz" "$2/version" .
