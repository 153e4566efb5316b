#!/bin/sh
# disks@SYSTEM: a full guest's boot.img (an ESP, with the system's esp/ if it has one, and /boot) and root.img (plain ext4).
# needs: ARGUMENT
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
version=$(cat "$2/version")
overlay "$2/tree"

cat >view/etc/fstab <<'END'
LABEL=root / ext4 defaults 0 1
LABEL=boot /boot ext4 x-systemd.device-timeout=0 0 2
LABEL=ESP /boot/efi vfat x-systemd.device-timeout=0,umask=0077 0 0
END
echo 0123456789abcdef0123456789abcdef >view/etc/machine-id
sed -i 's/^root:[^:]*:/root::/' view/etc/shadow
mkdir view/host

# The harness types its commands at the second serial port.
cat >view/etc/systemd/system/guest-agent.service <<'END'
[Unit]
After=multi-user.target
[Service]
Type=idle
ExecStart=/bin/sh -c 'exec 3<>/dev/ttyS1; stty raw -echo <&3; echo "guest: ready" >&3; cat <&3 | sh >&3 2>&1'
[Install]
WantedBy=multi-user.target
END
in_tree view systemctl enable guest-agent.service
in_tree view systemctl set-default multi-user.target
in_tree view systemctl mask getty@tty1.service getty-static.service e2scrub_reap.service timers.target
[ ! -e view/lib/systemd/systemd-update-done ] || in_tree view /lib/systemd/systemd-update-done

# A guest copies the root through dm-crypt: leave out drivers for hardware that it lacks.
kernel=view/lib/modules/$version/kernel
for unused in sound drivers/gpu drivers/media drivers/net/wireless drivers/net/ethernet drivers/infiniband \
    drivers/staging drivers/iio drivers/comedi drivers/usb drivers/hwmon drivers/input drivers/platform \
    net/netfilter net/wireless net/mac80211 net/bluetooth arch/x86/kvm; do
    rm -rf "${kernel:?}/$unused"
done
in_tree view depmod "$version"
mkdir -p view/boot/efi
cp "$2/initrd.img" "view/boot/initrd.img-$version"
contexts=/etc/selinux/default/contexts/files/file_contexts
# setfiles stays on one device, and an overlay's files have other device numbers than its directories.
[ ! -e view$contexts ] ||
    in_tree view sh -c "find / -xdev -path / -print0 -o ! -type d -print0 | setfiles -m -0 -f - $contexts"

truncate -s 2G boot.img root.img
printf 'label: gpt\nstart=1MiB,size=256MiB,type=U\nstart=257MiB,size=768MiB,type=L\n' | sfdisk -q boot.img
mkfs.vfat -n ESP -F 16 --offset 2048 boot.img $((256 * 1024))
[ ! -e "$2/esp" ] || mcopy -s -i boot.img@@1M "$2"/esp/* ::
options=lazy_itable_init=0,lazy_journal_init=0,nodiscard
mke2fs -q -F -t ext4 -b 4096 -L boot -E "$options,offset=$((257 * 1024 * 1024))" -d view/boot boot.img 768M
rm -rf view/boot/*
mke2fs -q -F -t ext4 -b 4096 -L root -E "$options" -d view root.img 1536M
fallocate --dig-holes root.img
fallocate --dig-holes boot.img
ln -s "$2/tree" "$2/vmlinuz" "$2/version" "$2/initrd.img" .
