#!/bin/sh
# Debian 13 with esp/: GRUB, which boots the old kernel until update-grub has written a menu to /boot.
# needs: two-kernels
version=$(cat "$2/old/version")
install -D "$2/tree/usr/lib/grub/x86_64-efi/monolithic/grubx64.efi" esp/EFI/BOOT/BOOTX64.EFI
mkdir esp/EFI/debian
cat >esp/EFI/debian/grub.cfg <<END
search --label boot --set root
if [ -e /grub/grub.cfg ]; then configfile /grub/grub.cfg; fi
linux /vmlinuz-$version root=/dev/vdb ro $(cat "$2/cmdline")
initrd /initrd.img-$version
boot
END
ln -s "$2/tree" "$2/old/vmlinuz" "$2/old/version" "$2/old/initrd.img" .
