//! Debian 13 on 32-bit ARM, where the structures of ioctls, `off_t` and `time_t` may differ.

use crate::arm::{assert_module_ran_and_stack_is_down, installed_with_a_module, packages};
use crate::common::shut_down_both_ways;
use crate::harness::{Action, Board, Guest, System};

fn installed() -> Guest {
    let deb = packages("armv7-unknown-linux-gnueabihf", "armhf").deb;
    installed_with_a_module(System::Other("arm@armhf", Board::Armhf), &deb)
}

#[test]
fn the_stack_is_released_and_a_module_runs() {
    shut_down_both_ways(installed(), |ending| assert_module_ran_and_stack_is_down(ending, "armhf"));
}

/// A thaw, dm's resume, status, load and suspend, and the loop driver's status and detach, on a file
/// past 4 GiB. The SCSI target holds the root, so that its key is wiped in place.
#[test]
fn the_ioctls_for_stuck_storage_work() {
    let mut guest = installed();
    guest.run(
        "pivotdown install --engine
         truncate -s 5G /large; mke2fs -q -t ext4 /large 8M; mount -o loop /large /mnt
         echo precious >/mnt/file; fsfreeze -f /mnt
         lvcreate -q -y -L 32M -n other vg; ext4 /dev/vg/other /srv; dmsetup suspend --nolockfs vg-other
         modprobe target_core_file; mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
         store=/sys/kernel/config/target/core/fileio_0/held; mkdir -p $store
         echo fd_dev_name=/held,fd_dev_size=1048576 >$store/control; echo 1 >$store/enable
         for unit in mnt srv; do
             mkdir -p /run/systemd/system/$unit.mount.d
             printf '[Unit]\\nDefaultDependencies=no\\n' >/run/systemd/system/$unit.mount.d/stay.conf
         done
         # It would wait for minutes on the suspended volume.
         mkdir -p /run/systemd/system/blk-availability.service.d
         printf '[Service]\\nExecStop=\\nExecStop=true\\n' >/run/systemd/system/blk-availability.service.d/idle.conf
         systemctl daemon-reload",
    );
    let mut ending = guest.shut_down("systemctl poweroff");
    ending.assert_action(Action::PowerOff).assert_shows("the volume keys are wiped");
    assert!(ending.unmounted("loop0") && ending.unmounted("dm-2") && ending.stopped("md0"));
    assert!(!ending.key_in_ram(1));
    let script = "stack_is_clean; ext4_is_clean /dev/vg/other; mount /dev/vg/root /mnt
                  ext4_is_clean /mnt/large; mount -o loop /mnt/large /sysroot; cat /sysroot/file";
    assert_eq!(ending.inspect().run(script), "precious");
}
