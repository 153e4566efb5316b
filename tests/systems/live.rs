//! live-boot from a CD, with all changes kept on vdb.

use crate::common::{shut_down_both_ways, with_package};
use crate::harness::{Board, Ending, Guest, Setup, System, recipe};

/// The drive is on IDE: reboot(2) resets a virtio controller, and that would unlock it.
fn setup() -> Setup {
    let images = recipe("live-disks");
    let medium = images.join("medium.iso");
    Guest::full_without_disks(System::Other("live", Board::Pc))
        .disk("vdb", &images.join("persistence.img"))
        .qemu(&["-drive", &format!("if=ide,media=cdrom,id=medium,file={}", medium.display())])
        .cmdline("boot=live persistence")
}

/// Presses the drive's button. The kernel keeps the tray locked for as long as the medium is in use.
fn medium_comes_out(ending: &Ending) -> bool {
    ending.monitor("eject medium");
    ending.monitor("info block medium").contains("[not inserted]")
}

#[test]
fn the_persistent_data_is_clean_and_the_medium_comes_out() {
    shut_down_both_ways(with_package(&setup()), |ending| {
        assert!(ending.unmounted("vdb"));
        assert!(medium_comes_out(ending));
        ending.inspect().run("ext4_is_clean /dev/vdb");
    });
}

#[test]
fn control_with_systemd_alone_the_medium_stays_in() {
    let ending = setup().start().shut_down("systemctl poweroff");
    assert!(!ending.unmounted("vdb"));
    assert!(!medium_comes_out(&ending));
}
