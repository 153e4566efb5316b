//! Steps on device-mapper devices.

use super::{Failure, Outcome};
use crate::storage::Device;
use crate::sys::dm::Mapping;
use nix::errno::Errno;

fn mapping(device: &Device) -> Mapping {
    Mapping { major: device.number.major, minor: device.number.minor }
}

pub fn remove(device: &Device) -> Outcome {
    match mapping(device).remove() {
        Err(Errno::ENXIO) => Ok(()),
        removed => Ok(removed?),
    }
}

pub fn unstick(device: &Device) -> Outcome {
    let mapping = mapping(device);
    if device.is_suspended() {
        match mapping.resume() {
            // After `luksSuspend` there is no key to resume with, and I/O would wait for ever.
            Err(Errno::EAGAIN) => {
                mapping
                    .replace_with_errors(mapping.targets()?.iter().map(|it| it.sectors).sum())?;
                return Err(Failure::Lost("it was suspended without its key".to_owned()));
            }
            resumed => resumed?,
        }
    }
    if device.is_multipath() {
        // multipathd may be gone, and a path that has come back must get the queued writes.
        for path in &device.lower {
            let _ = mapping.message(&format!("reinstate_path {path}"));
        }
        mapping.message("fail_if_no_path")?;
    }
    Ok(())
}

/// Returns whether it had a key.
pub fn wipe_key(device: &Device) -> Result<bool, Failure> {
    let mapping = mapping(device);
    let targets = mapping.targets()?;
    if !targets.iter().any(|target| target.kind == "crypt") {
        return Ok(false);
    }
    // Unlike a wipe, this leaves nothing suspended for the last sync to wait on.
    if mapping.replace_with_errors(targets.iter().map(|target| target.sectors).sum()).is_err() {
        mapping.suspend()?;
        mapping.message("key wipe")?;
    }
    Ok(true)
}
