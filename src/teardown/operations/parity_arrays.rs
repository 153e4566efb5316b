//! The two steps that keep a RAID 4, 5 or 6 from recording that it has failed. `remedies.rs` says when.

use super::{Outcome, open_device, set};
use crate::fs::sysfs::text_attribute;
use crate::storage::{Device, DeviceNumber};
use crate::sys::ioctl;
use nix::errno::Errno;
use nix::fcntl::OFlag;

/// Setting `failfast` to what it is rewrites the superblocks unchanged (`state_store` in md.c). That
/// holds the array's mutex until the members that are cut off answer or fail.
pub fn hold_superblocks(array: &Device, member: &Device) -> Outcome {
    let state = array.sysfs().join(format!("md/dev-{}/state", member.name));
    let is_set = text_attribute(&state).is_some_and(|it| it.split(',').any(|it| it == "failfast"));
    Ok(set(state, if is_set { "failfast" } else { "-failfast" })?)
}

/// Unlike the `state` attribute, `SET_DISK_FAULTY` does not take that mutex.
pub fn fail_members(array: &Device, members: &[DeviceNumber]) -> Outcome {
    let Some(file) = open_device(array, OFlag::empty())? else { return Ok(()) };
    for member in members {
        match ioctl::set_disk_faulty(&file, member.to_raw()) {
            // It says that the array has failed, which is the purpose.
            Err(Errno::EBUSY) => {}
            marked => marked?,
        }
    }
    Ok(())
}
