//! Other systems than the Debian 12 and 13 of `tests/guests`, one file each. They are slow to build, so
//! only `scripts/test --systems` runs them. docs/systems.md says what each shows.

#[path = "../harness/mod.rs"]
mod harness;

mod common;
mod selinux;
