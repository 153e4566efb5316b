#!/bin/sh
# arm@arm64, arm@armhf: Debian 13, laid out as system.sh lays out its directory. The first has esp/ too, with
# systemd-boot and an entry for a root on the stack.
# needs: debian@13-ARGUMENT
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
version=$(cat "$2/version")
overlay "$2/tree"
# dracut is emulated here, and would take many minutes to add the drivers of every board. As a 32-bit
# program it also fails to list directories of drivers, so the stack's are named.
in_tree view dracut --force --no-hostonly --mdadmconf --zstd --nostrip --nohardlink --filesystems ext4 \
    --drivers 'virtio_pci virtio_blk raid1 xts' --omit 'i18n terminfo kernel-modules-extra qemu qemu-net nvdimm lunmask' \
    /initrd.img "$version"
install -m 644 view/initrd.img initrd.img
ln -s "$2/tree" "$2/vmlinuz" "$2/version" .
[ "$1" = arm64 ] || exit 0

install_in view systemd-boot-efi
install -D view/usr/lib/systemd/boot/efi/systemd-bootaa64.efi esp/EFI/BOOT/BOOTAA64.EFI
install -D -t "esp/debian/$version" vmlinuz initrd.img
mkdir -p esp/loader/entries
cat >esp/loader/entries/debian.conf <<END
version $version
linux /debian/$version/vmlinuz
initrd /debian/$version/initrd.img
options console=ttyAMA0 loglevel=7 mitigations=off cryptomgr.notests norandmaps systemd.default_device_timeout_sec=900
options root=/dev/mapper/vg-root ro rd.md.uuid=11111111:22222222:33333333:44444444
options rd.luks.uuid=aaaaaaaa-0000-4000-8000-000000000001 rd.lvm.lv=vg/root
END
