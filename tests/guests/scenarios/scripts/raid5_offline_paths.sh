# shellcheck shell=sh
# Two of a RAID5's four members are multipath maps that queue. Their SCSI paths are offline, and still show
# the right WWID.

build() {
    modprobe -a raid456 dm-multipath dm-round-robin sd_mod
    modprobe scsi_debug dev_size_mb=32 add_host=2 per_host_store=1
    await test -b /dev/sda -a -b /dev/sdb
    partitions /dev/vdd 32M 32M
    for disk in sda sdb; do
        dmsetup create "lun-$disk" --uuid "mpath-3$(cut -d . -f 2 "/sys/block/$disk/device/wwid")" \
            --table "0 65536 multipath 1 queue_if_no_path 0 1 1 round-robin 0 1 1 /dev/$disk 1"
    done
    mdadm --create /dev/md1 --run --quiet --level 5 --raid-devices 4 --metadata 1.2 --chunk 16 \
        --bitmap none --assume-clean /dev/vdd[12] /dev/mapper/lun-sd[ab]
    ext4 /dev/md1 /san
    sync
}

trouble() {
    await grep -q clean /sys/block/md1/md/array_state
    keep_dirty
    write_data / /san
    for disk in sda sdb; do
        echo offline >"/sys/block/$disk/device/state"
        dmsetup message "lun-$disk" 0 fail_path "/dev/$disk"
    done
}

verify() {
    verify_stack
    for member in /dev/vdd1 /dev/vdd2; do
        mdadm --examine $member | grep -q 'Array State : AAAA' || fault "$member has recorded a failure"
    done
}
