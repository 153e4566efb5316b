//! GRUB, which tells the kernel its own file's name and nothing of the image.

use crate::common::{shut_down_around_an_upgrade, with_package};
use crate::harness::{Board, Guest, Root, System, recipe};
use std::fs;

#[test]
fn the_image_that_booted_is_restored_after_an_upgrade_too() {
    let mut guest = with_package(&Guest::full(System::Other("grub", Board::Uefi), Root::Plain));
    guest.run("grep BOOT_IMAGE= /proc/cmdline");
    shut_down_around_an_upgrade(guest, |guest, release| {
        for file in ["vmlinuz", "initrd.img"] {
            let contents = fs::read(recipe("two-kernels").join("new").join(file)).unwrap();
            guest.put(&format!("/boot/{file}-{release}"), contents);
        }
        guest.run(&format!(
            "linux-update-symlinks install {release} /boot/vmlinuz-{release}
             mkdir -p /boot/grub; update-grub"
        ));
    });
}
