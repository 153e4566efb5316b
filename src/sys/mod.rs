//! Typed wrappers of system calls and ioctls: the only `unsafe` code.

pub mod child;
pub mod clock;
pub mod files;
