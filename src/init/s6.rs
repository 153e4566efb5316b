//! s6-linux-init. `shutdown` can ask it; the engine does not run under it.

use super::common::control;
use super::interface::{Init, Request};
use crate::action::Action;
use crate::fs::paths::S6_FIFO;
use anyhow::Result;

pub struct S6;

impl Init for S6 {
    fn name(&self) -> &'static str {
        "s6"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        matches!(name, b"s6-svscan" | b"s6-linux-init")
    }

    /// s6-linux-init-shutdownd reads a letter, a delay and a grace time. Zeros mean now, with the
    /// configured grace time.
    fn request(&self, request: &Request) -> Result<()> {
        let letter = match request.kind.action() {
            Action::Halt => b'h',
            Action::Poweroff => b'p',
            Action::Reboot | Action::Kexec => b'r',
        };
        control::write_fifo(S6_FIFO, &[&[letter][..], &[0; 16]].concat())
    }
}
