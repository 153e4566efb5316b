//! Stops bcache devices. Dirty data stays in the cache, which is made to keep it.

use super::{Failure, Outcome, is_claimed, set, wait_until, wait_until_gone};
use crate::fs::sysfs::attribute;
use crate::storage::Device;
use nix::errno::Errno;
use std::path::Path;
use std::time::Duration;

const STOP_TIMEOUT: Duration = Duration::from_secs(5);

pub fn stop(device: &Device) -> Outcome {
    // Writing to `stop` succeeds on a device that is in use, and its writes then fail.
    if is_claimed(device) {
        return Err(Failure::Busy);
    }
    request(&device.sysfs().join("bcache/stop"))?;
    wait_until_gone(&device.sysfs(), STOP_TIMEOUT)
}

/// Detaches the cache, which first writes every dirty block to the backing device. That then also
/// starts without its cache at the next boot.
pub fn write_back(device: &Device) -> Outcome {
    let directory = device.sysfs().join("bcache");
    set(directory.join("detach"), "1")?;
    wait_until(Duration::MAX, || {
        attribute(directory.join("state")).is_none_or(|it| it == b"no cache")
    });
    Ok(())
}

/// Has bcache let go of a cache, or of a backing device that never started.
pub fn release_member(device: &Device) -> Outcome {
    let directory = device.sysfs().join("bcache");
    let is_cache = directory.join("set").exists();
    request(&directory.join(if is_cache { "set/stop" } else { "stop" }))?;
    wait_until_gone(&directory, STOP_TIMEOUT)?;
    wait_until(Duration::from_millis(500), || !is_claimed(device));
    Ok(())
}

fn request(attribute: &Path) -> Outcome {
    match set(attribute, "1") {
        Err(Errno::ENOENT | Errno::ENODEV) => Ok(()),
        written => Ok(written?),
    }
}
