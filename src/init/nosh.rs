//! nosh's `system-manager`. `shutdown` can ask it; the engine does not run under it.

use super::common::control;
use super::interface::{Init, Request};
use anyhow::Result;
use std::process::Command;

pub struct Nosh;

impl Init for Nosh {
    fn name(&self) -> &'static str {
        "nosh"
    }

    fn has_program(&self, name: &[u8]) -> bool {
        name == b"system-manager"
    }

    fn control_commands(&self) -> &'static [&'static str] {
        &["system-control"]
    }

    fn request(&self, request: &Request) -> Result<()> {
        control::run(Command::new(request.command).arg(request.kind.to_string()))
    }
}
