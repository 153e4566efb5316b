//! Tests in QEMU guests. docs/testing.md says how to run and write them.

#[path = "../harness/mod.rs"]
mod harness;

mod command;
mod end_to_end;
mod engine;
mod hooks;
mod images;
mod inits;
mod inspect;
mod install;
mod manual;
mod modules;
mod packages;
mod restore;
mod scenarios;
mod survival;
mod unpacking;
