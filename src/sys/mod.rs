//! Safe wrappers of system calls and ioctls: the only `unsafe` code.

pub mod btrfs;
pub mod child;
pub mod clock;
pub mod crash;
pub mod dm;
pub mod heap;
pub mod ioctl;
pub mod isolate;
pub mod keyctl;
pub mod lease;
pub mod loop_status;
pub mod memory;
pub mod process;
pub mod xattr;
pub mod xen;
