#!/bin/sh
# debian@RELEASE[-ARCHITECTURE]: a stock system with systemd and dracut in tree/, as yet with no initramfs.
# needs: keyring
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
case $1 in
*-arm64) architecture=arm64 kernel=arm64 && run_programs_of aarch64 ;;
*-armhf) architecture=armhf kernel=armmp-lpae && run_programs_of arm ;;
*) architecture=amd64 kernel=amd64 ;;
esac
packages=systemd-sysv,udev,dbus,libpam-systemd,login,linux-image-$kernel,dracut,lvm2,cryptsetup,mdadm
packages=$packages,e2fsprogs,dosfstools,kexec-tools,kmod,procps,psmisc,tzdata
case ${1%-*} in
11) suite=bullseye ;;
12) suite=bookworm ;;
13) suite=trixie packages=$packages,systemd-cryptsetup,zstd ;;
14) suite=forky packages=$packages,systemd-cryptsetup,zstd ;;
esac
# apt drops its privileges, and may then be unable to reach a cache in a home directory.
# shellcheck disable=SC2046,SC2016
INITRD=No mmdebstrap --mode=root --variant=apt --include="$packages" --keyring="$2/keyring.gpg" \
    --architectures="$architecture" --aptopt="Acquire::Check-Valid-Until \"$(checks_dates)\"" \
    --aptopt='APT::Sandbox::User "root"' --dpkgopt=force-unsafe-io \
    --dpkgopt='path-exclude=/usr/share/man/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/info/*' \
    "$suite" tree $(mirror)
sed -i 's/\[signed-by=[^]]*\] //' tree/etc/apt/sources.list
echo guest >tree/etc/hostname
echo '127.0.0.1 localhost guest' >tree/etc/hosts
echo 'ARRAY /dev/md0 metadata=1.2 UUID=11111111:22222222:33333333:44444444' >tree/etc/mdadm/mdadm.conf
ls tree/lib/modules >version
cp tree/boot/vmlinuz-* vmlinuz
chmod a+r vmlinuz
