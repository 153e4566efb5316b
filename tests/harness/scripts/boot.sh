# shellcheck shell=sh
# The small guest's PID 1 reads this once, before its state is saved.
export PATH=/run/guest/bin:/usr/sbin:/usr/bin DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1 LVM_SUPPRESS_FD_WARNINGS=1
export IMSM_NO_PLATFORM=1 IMSM_DEVNAME_AS_SERIAL=1
cd / || exit
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t tmpfs -o mode=755,size=80% run /run
mkdir -p /dev/pts /dev/shm /run/guest/bin /run/lock /run/cryptsetup /run/mdadm /tmp /root /mnt /sysroot /boot
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
cp -a /usr/guest/etc /usr/guest/var /
cp /usr/bin/busybox /run/guest/
cat >/etc/lvm/lvm.conf <<'END'
devices { obtain_device_list_from_udev = 0 use_devicesfile = 0 multipath_component_detection = 0 }
activation { udev_sync = 0 udev_rules = 0 monitoring = 0 }
backup { backup = 0 archive = 0 }
END
: >/etc/lvm/lvmlocal.conf
: >/etc/mdadm/mdadm.conf
hostname guest
ip link set lo up
modprobe -a loop dm-mod dm-crypt raid1 xts aesni-intel vfat nls_cp437 nls_ascii overlay fuse
# Once read, the tools are in the saved state's page cache.
for tool in lvm cryptsetup mdadm dmsetup mke2fs dumpe2fs e2fsck losetup dd tar; do
    "$tool" --version
done >/dev/null 2>&1
echo "guest: ready"
