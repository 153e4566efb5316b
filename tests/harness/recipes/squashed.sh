#!/bin/sh
# dracut's images with an inner root, as squashfs.img and erofs.img; and each unpacked by the usual
# tools, as squashfs.tar and erofs.tar.
# needs: tools@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
overlay "$2/tree"
install_in view dracut-squash
for format in squashfs erofs; do
    in_tree view dracut --force --no-hostonly --no-early-microcode --drivers ext4 --squash-compressor zstd \
        --modules "base systemd systemd-initrd shutdown squash-$format" "/$format.img" "$(cat "$2/version")"
    install -m 644 "view/$format.img" .
    mkdir "view/$format"
    in_tree view sh -c "cd /$format && lsinitrd --unpack /$format.img && mv $format-root.img /"
done
in_tree view unsquashfs -f -d /squashfs /squashfs-root.img
# fsck.erofs cannot write a file in a symlink's place.
in_tree view fsck.erofs --extract=/inner /erofs-root.img
cp -a --remove-destination view/inner/. view/erofs
tar -C view/squashfs -cf squashfs.tar .
tar -C view/erofs -cf erofs.tar .
