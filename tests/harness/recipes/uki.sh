#!/bin/sh
# Debian 13 with esp/: systemd-boot and a unified kernel image. They and new.efi, the upgrade, are signed with
# OVMF's test key. The initrd.img in /boot is the stock one, which does not boot here.
# needs: two-kernels system@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
overlay "$2/tree"
install_in view systemd-boot-efi systemd-ukify sbsigntool openssl
cp -r "$2/old" "$2/new" /usr/share/ovmf/PkKek-1-snakeoil.* view
in_tree view openssl rsa -passin pass:snakeoil -in PkKek-1-snakeoil.key -out key
sign() {
    in_tree view sbsign --key key --cert PkKek-1-snakeoil.pem --output signed "$1"
    install -D -m 644 view/signed "$2"
}
sign /usr/lib/systemd/boot/efi/systemd-bootx64.efi esp/EFI/BOOT/BOOTX64.EFI
for kernel in old new; do
    in_tree view ukify build --linux $kernel/vmlinuz --initrd $kernel/initrd.img --output unsigned \
        --uname "$(cat "$2/$kernel/version")" --cmdline "root=/dev/vdb ro $(cat "$2/cmdline")"
    sign unsigned $kernel.efi
done
mkdir esp/EFI/Linux
mv old.efi "esp/EFI/Linux/debian-$(cat "$3/version").efi"
ln -s "$2/tree" "$3/vmlinuz" "$3/version" "$3/initrd.img" .
