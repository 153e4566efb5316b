# shellcheck shell=sh
# Copies the file system on vdd into LVM on LUKS2 on RAID1 of vdb and vdc.
mdadm --create /dev/md0 --run --quiet --level 1 --raid-devices 2 --metadata 1.2 --bitmap none \
    --assume-clean --homehost guest --uuid 11111111:22222222:33333333:44444444 /dev/vdb /dev/vdc
dd if=/usr/guest/luks1 of=/dev/md0 bs=1M conv=fsync status=none
printf secret | cryptsetup open --key-file - /dev/md0 crypt
vgcreate -q vg /dev/mapper/crypt
lvcreate -q -n root -L 1536M vg
e2image -ra /dev/vdd /dev/mapper/vg-root
vgchange -q -an vg
cryptsetup close crypt
mdadm --stop /dev/md0
