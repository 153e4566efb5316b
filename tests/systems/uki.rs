//! systemd-boot with a unified kernel image, under Secure Boot.

use crate::common::{shut_down_around_an_upgrade, with_package};
use crate::harness::{Board, Guest, Root, System, recipe};
use std::fs;

#[test]
fn the_image_that_booted_is_restored_after_an_upgrade_too() {
    let mut guest =
        with_package(&Guest::full(System::Other("uki", Board::SecureBoot), Root::Plain));
    guest.run("dmesg | grep -i 'secure boot enabled'; grep -F '[integrity]' /sys/kernel/security/lockdown");
    shut_down_around_an_upgrade(guest, |guest, release| {
        let image = fs::read(recipe("uki").join("new.efi")).unwrap();
        guest.put(&format!("/boot/efi/EFI/Linux/debian-{release}.efi"), image);
    });
}
