//! Gives a teardown its share of the deadline.

use crate::budget::Deadline;
use crate::teardown::{Kernel, Teardown};
use std::time::Duration;

/// Does nothing without a deadline.
pub fn cut_off(teardown: &mut Teardown<Kernel>, share: impl FnOnce(Deadline) -> Duration) {
    if let Some(deadline) = Deadline::current() {
        teardown.cut_off_after(share(deadline));
    }
}
