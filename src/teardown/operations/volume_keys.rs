//! Wipes the volume key of a dm-crypt mapping that cannot be removed.
//!
//! The planner (`storage/plan/quiesce.rs`) suspends every such mapping before it wipes the first.

use super::{Failure, Outcome};
use crate::storage::Device;
use crate::sys::dm::Mapping;

pub fn suspend(device: &Device) -> Outcome {
    let mapping = Mapping::from(device.number);
    if mapping.has_key()? {
        mapping.suspend()?;
    }
    Ok(())
}

/// Success means that the kernel has no key for the mapping any more.
pub fn wipe(device: &Device) -> Outcome {
    let mapping = Mapping::from(device.number);
    // Unlike `key wipe`, an error table leaves nothing suspended for reboot(2) to wait on, and
    // frees the devices below. `crypt_dtr` overwrites the key.
    if mapping.has_key()? && mapping.replace_with_errors().is_err() {
        mapping.suspend()?;
        return Ok(mapping.message("key wipe")?);
    }
    if mapping.has_key()? {
        Err(Failure::Other("its table still has a key".into()))
    } else {
        Ok(())
    }
}
