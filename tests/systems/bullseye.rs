//! Debian 11, which stands in for RHEL 8. scripts/test adds the stuck scenarios.

use crate::common::{kexec, shut_down_both_ways, with_package};
use crate::harness::{Board, Ending, Guest, Root, System};

/// Linux 5.10 does not log an unmount. But the array cannot stop before it.
fn assert_stack_is_down(ending: &mut Ending) {
    assert!(ending.stopped("md0") && !ending.key_in_ram(1));
    ending.inspect().run("stack_is_clean; ext4_is_clean /dev/vda2");
}

#[test]
fn the_stack_is_released_for_a_poweroff_and_a_kexec() {
    let setup = Guest::full(System::Other("system@11", Board::Pc), Root::Stack);
    let mut guest = with_package(&setup);
    guest.run("test ! -L /lib");
    let guest = shut_down_both_ways(guest, assert_stack_is_down);
    assert_stack_is_down(&mut kexec(guest));
    assert_stack_is_down(&mut kexec(with_package(&setup)));
}
