//! Debian 13 on arm64, booted by UEFI and systemd-boot.

use crate::arm::{assert_module_ran_and_stack_is_down, installed_with_a_module, packages};
use crate::common::{assert_all_was_kept, power_off};
use crate::harness::{Board, System};

#[test]
fn the_deb_and_the_tarball_release_the_stack_and_run_a_module() {
    let packages = packages("aarch64-unknown-linux-gnu", "arm64");
    let mut guest =
        installed_with_a_module(System::Other("arm@arm64", Board::Arm64), &packages.deb);
    let check = guest.run("pivotdown check");
    assert!(check.contains("/boot/efi/debian/"), "the entry's image is not the one: {check}");
    for has_engine in [false, true] {
        if has_engine {
            guest.put("/tmp/pivotdown.tar.gz", &packages.tarball);
            guest.run(
                "dpkg --remove pivotdown; test ! -e /usr/bin/pivotdown
                 tar -xf /tmp/pivotdown.tar.gz -C / --strip-components 1",
            );
        }
        let mut ending = power_off(guest, has_engine);
        assert_module_ran_and_stack_is_down(&mut ending, "arm64");
        guest = ending.boot_again();
        assert_all_was_kept(&mut guest, has_engine);
    }
}
