//! Builds the shutdown root in `/run/initramfs`.

pub mod hooks;
pub mod programs;

pub const SHUTDOWN_ROOT: &str = "/run/initramfs";
