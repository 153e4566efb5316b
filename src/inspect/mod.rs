//! What the next shutdown would do, found out without changing anything.

pub mod check;
mod hooks;
pub mod plan;

use crate::sys::isolate;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::time::Duration;

/// `a, b and 7 more`
pub fn list(names: &[String], most: usize) -> String {
    match names.split_at_checked(most) {
        Some((first, rest)) if !rest.is_empty() => {
            format!("{} and {} more", first.join(", "), rest.len())
        }
        _ => names.join(", "),
    }
}

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// `None` if `work`, which may hang on a disk, takes longer than `limit`.
fn within<T: Serialize + DeserializeOwned>(limit: Duration, work: impl FnOnce() -> T) -> Option<T> {
    isolate::call(limit, &|| {}, || {
        // A process that hangs must not keep a reader of our errors waiting.
        let _ = File::options().write(true).open("/dev/null").map(nix::unistd::dup2_stderr);
        work()
    })
}
