#!/bin/sh
# small@RELEASE: the small guest: tools.img, its read-only /usr, and an initrd.img that does no more than mount it.
# needs: tools@ARGUMENT system@ARGUMENT
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
version=$(cat "$2/version")
overlay "$2/tree"

mkdir -p initrd/bin initrd/dev initrd/new initrd/modules
cp view/usr/bin/busybox initrd/bin/
in_tree view modprobe -S "$version" --show-depends -a virtio_pci virtio_blk crc32c_generic ext4 |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' >modules
number=10
while read -r module; do
    xz -dcf "view$module" >"initrd/modules/$number.ko"
    number=$((number + 1))
done <modules
cat >initrd/init <<'INIT'
#!/bin/busybox sh
busybox mount -t devtmpfs dev /dev
for module in /modules/*; do busybox insmod "$module"; done
busybox mount -t tmpfs -o mode=755 root /new
cd /new
busybox mkdir usr dev proc sys run host
busybox mount -t ext4 -o ro,noatime /dev/vdg usr
busybox ln -s usr/bin usr/sbin usr/lib usr/lib64 .
busybox mount --move /dev dev
exec 0<>dev/ttyS1 1>&0 2>&0
busybox stty raw -echo
exec busybox switch_root /new /bin/sh -c 'echo "guest: ready"; exec /bin/sh +i -s'
INIT
chmod +x initrd/init
(cd initrd && find . | ../view/usr/bin/busybox cpio -o -H newc) >initrd.img

# LUKS headers are made here, so that a key enters a guest's RAM only when its volume is opened.
mkdir -p view/usr/guest/dracut
printf secret >view/passphrase
for n in 1 2 3 4; do
    printf 'PIVOTDOWN-VOLUME-KEY-%s-FIRSTHALFPIVOTDOWN-VOLUME-KEY-%s-OTHERHALF' $n $n >view/key
    truncate -s 4M "view/usr/guest/luks$n"
    in_tree view cryptsetup luksFormat -q --disable-locks --type luks2 --pbkdf pbkdf2 \
        --pbkdf-force-iterations 1000 --key-size 512 --master-key-file /key --key-file /passphrase \
        --luks2-metadata-size 16k --luks2-keyslots-size 512k --offset 2048 --sector-size 512 \
        --uuid "aaaaaaaa-0000-4000-8000-00000000000$n" "/usr/guest/luks$n"
    truncate -s 1M "view/usr/guest/luks$n"
done

# The stock image, unpacked, for dracut's script to run in.
cp "$3/initrd.img" view/stock.img
in_tree view sh -c 'cd /usr/guest/dracut && lsinitrd --unpack /stock.img'
rm -rf view/usr/guest/dracut/usr/lib/modules view/usr/guest/dracut/usr/lib/firmware
test -x view/usr/guest/dracut/shutdown

# NUT's hook would add a second to every shutdown.
rm -f view/usr/lib/systemd/system-shutdown/nutshutdown
rm -rf view/var/lib/dpkg view/var/lib/apt view/var/cache view/var/log/*
cp -a view/etc view/var view/usr/guest/
cp "$2/vmlinuz" view/usr/guest/
# Unpacking a module under emulation costs more than loading it.
kernel=view/usr/lib/modules/$version/kernel
rm -rf "$kernel/sound" "$kernel/drivers/gpu" "$kernel/drivers/media" "$kernel/drivers/net/wireless" \
    "$kernel/drivers/net/ethernet"
find "$kernel/fs" "$kernel/drivers/md" "$kernel/net/sunrpc" "$kernel/crypto" "$kernel/lib" \
    -name '*.ko.xz' -exec xz -d {} +
in_tree view depmod "$version"
mke2fs -q -t ext4 -O ^has_journal -L tools -d view/usr tools.img 2G
rm -rf initrd modules
ln -s "$2/tree" "$2/vmlinuz" "$2/version" .
