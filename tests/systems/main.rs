//! Other systems than the Debian 12 and 13 of `tests/guests`, one module each. They are slow to build, so
//! only `scripts/test --systems` runs them. docs/systems.md says what each shows.

#[path = "../harness/mod.rs"]
mod harness;

mod arm;
mod arm64;
mod armhf;
mod bullseye;
mod common;
mod forky;
mod grub;
mod live;
mod ostree;
mod selinux;
mod uki;
mod zfs;
