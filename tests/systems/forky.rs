//! Debian's testing suite, which stands in for Fedora and Arch. scripts/test adds the stuck scenarios.

use crate::common::{assert_stack_is_down, kexec, shut_down_both_ways, with_package};
use crate::harness::{Board, Guest, Root, System};

#[test]
fn the_stack_is_released_for_a_poweroff_and_a_kexec() {
    let setup = Guest::full(System::Other("system@14", Board::Pc), Root::Stack);
    let guest = shut_down_both_ways(with_package(&setup), assert_stack_is_down);
    assert_stack_is_down(&mut kexec(guest));
    assert_stack_is_down(&mut kexec(with_package(&setup)));
}
