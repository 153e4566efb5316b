//! Resumes and removes device-mapper devices, and empties those that are caches.

use super::{Failure, Outcome, wait_until};
use crate::storage::Device;
use crate::sys::dm::{Mapping, Target};
use nix::errno::Errno;
use std::time::Duration;

pub fn remove(device: &Device) -> Outcome {
    match Mapping::from(device.number).remove() {
        Err(Errno::ENXIO) => Ok(()),
        removed => Ok(removed?),
    }
}

/// A mapping that must not or cannot be resumed gets an error table, which fails its waiting requests.
pub fn resume(device: &Device) -> Outcome {
    let mapping = Mapping::from(device.number);
    let cause = if device.is_reencryption_hot_zone() {
        // Part of it has the new key already. cryptsetup repairs that, if nothing writes there.
        "it was suspended by a re-encryption that has been interrupted"
    } else {
        match mapping.resume() {
            // After `cryptsetup luksSuspend` there is no key to resume with.
            Err(Errno::EAGAIN) => "it was suspended without its key",
            resumed => return Ok(resumed?),
        }
    };
    mapping.replace_with_errors()?;
    Err(Failure::Lost(cause.to_owned()))
}

/// Removing a cache leaves its dirty blocks on the cache device.
pub fn write_back(device: &Device) -> Outcome {
    let mapping = Mapping::from(device.number);
    let is_clean = || mapping.status().is_ok_and(|targets| targets.iter().all(|it| !is_dirty(it)));
    match mapping.status()?.first().map(|target| target.kind.as_str()) {
        Some("writecache") => mapping.message("flush")?,
        // dm-cache has no such message, but writes everything back once it is idle.
        Some("cache") => {}
        _ => return Ok(()),
    }
    wait_until(Duration::MAX, is_clean);
    Ok(())
}

/// By the status lines of writecache.rst and cache.rst in the kernel's device-mapper guide.
fn is_dirty(target: &Target) -> bool {
    const BLOCKS_UNDER_WRITEBACK: usize = 3;
    const DIRTY_BLOCKS: usize = 10;
    let field = if target.kind == "writecache" { BLOCKS_UNDER_WRITEBACK } else { DIRTY_BLOCKS };
    target.text.split(' ').nth(field).is_some_and(|count| count != "0")
}
