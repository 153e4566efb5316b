//! Tests in QEMU guests. docs/contributing/testing.md says how to run and write them.

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../common/released.rs"]
mod released;
#[path = "../common/shared.rs"]
mod shared;
#[path = "../common/skip.rs"]
mod skip;

mod advice;
mod cache;
mod callers;
mod command;
mod deadline;
mod defaults;
mod end_to_end;
mod ending;
mod engine;
mod floors;
mod hooks;
mod images;
mod inits;
mod inspect;
mod install;
mod kept_keys;
mod like_systemd;
mod manual;
mod modules;
mod packager;
mod packages;
mod pivot_wanted;
mod restore;
mod scenarios;
mod soak;
mod soak_seeds;
mod survival;
mod timeline;
mod unpacking;
mod wipe;
