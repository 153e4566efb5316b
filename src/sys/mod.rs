//! Typed wrappers of system calls and ioctls: the only `unsafe` code.

pub mod acl;
pub mod child;
pub mod clock;
pub mod control;
pub mod crash;
pub mod dm;
pub mod files;
pub mod isolate;
pub mod keys;
pub mod process;
