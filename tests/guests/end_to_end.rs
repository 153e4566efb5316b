//! The whole shutdown of stock Debian, judged from outside.

use crate::harness::{Action, Guest, To};

#[test]
fn systemd_alone_leaves_the_small_stack_up() {
    let guest = Guest::small().on_stack().start();
    let mut ending = guest.hand_over(To::Systemd, "poweroff");
    ending.assert_action(Action::PowerOff);
    assert!(!ending.unmounted("dm-1") && !ending.stopped("md0") && ending.key_in_ram(1));
    ending.inspect().run("stack_is_clean");
}
