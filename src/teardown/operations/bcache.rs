//! Stops bcache devices. Dirty data stays in the cache, which is made to keep it.

use super::{Failure, Outcome, is_claimed, see_gone, set, wait_until};
use crate::storage::Device;
use nix::errno::Errno;
use std::path::Path;
use std::time::Duration;

const STOPPING: Duration = Duration::from_secs(5);

pub fn stop(device: &Device) -> Outcome {
    // The kernel would accept the request, and fail the writes of whoever still has it.
    if is_claimed(device) {
        return Err(Failure::Busy);
    }
    request(&device.sysfs().join("bcache/stop"))?;
    see_gone(&device.sysfs(), STOPPING)
}

/// Has bcache let go of a cache, or of a backing device that never started.
pub fn release_member(device: &Device) -> Outcome {
    let folder = device.sysfs().join("bcache");
    let is_cache = folder.join("set").exists();
    request(&folder.join(if is_cache { "set/stop" } else { "stop" }))?;
    see_gone(&folder, STOPPING)?;
    wait_until(Duration::from_millis(500), || !is_claimed(device));
    Ok(())
}

fn request(attribute: &Path) -> Outcome {
    match set(attribute, "1") {
        Err(Errno::ENOENT | Errno::ENODEV) => Ok(()),
        written => Ok(written?),
    }
}
