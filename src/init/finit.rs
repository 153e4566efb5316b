//! Finit. `shutdown` can ask it; the engine does not run under it.

use super::common::control;
use super::interface::{Init, Request};
use anyhow::Result;
use std::process::Command;

pub struct Finit;

impl Init for Finit {
    fn name(&self) -> &'static str {
        "finit"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name == b"finit"
    }

    fn control_commands(&self) -> &'static [&'static str] {
        &["initctl"]
    }

    fn request(&self, request: &Request) -> Result<()> {
        control::run(Command::new(request.command).arg(request.kind.action().verb()))
    }
}
