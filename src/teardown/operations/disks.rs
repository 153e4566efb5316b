//! Drops a network disk whose transport is down, so that what waits on it fails and lets go.
//!
//! A local disk is never deleted. That would fail what is queued for it and save no time, since
//! `del_gendisk` still waits for the request in flight. The kernel takes a dead one offline itself.

use super::{Failure, Outcome, nbd, open_device, set};
use crate::storage::probe::health::{Health, controllers, health};
use crate::storage::{Device, DeviceKind};
use nix::fcntl::OFlag;
use nix::sys::utsname::uname;
use std::os::unix::ffi::OsStrExt;

const DISCONNECTED: &str = "its transport was down, and it was disconnected";

pub fn disconnect(device: &Device) -> Outcome {
    if matches!(device.kind, DeviceKind::Nbd { .. }) {
        open_device(device, OFlag::empty())?.map_or(Ok(()), nbd::drop_socket)?;
        return Err(Failure::Lost(DISCONNECTED.to_owned()));
    }
    // The disk may have come back since this was decided.
    if health(device) != Health::TransportDown {
        return Ok(());
    }
    let is_nvme = device.name.starts_with("nvme");
    if is_nvme && uname().is_ok_and(|it| crashes_on_deleting_a_controller(it.release().as_bytes()))
    {
        return Err(Failure::Other("this kernel would crash on disconnecting it".to_owned()));
    }
    let attribute = if is_nvme { "delete_controller" } else { "delete" };
    controllers(device).iter().try_for_each(|it| set(it.join(attribute), "1"))?;
    Err(Failure::Lost(DISCONNECTED.to_owned()))
}

/// These send the waiting requests to the closed queue of a controller that is deleted while it
/// reconnects. Commit 8b77fa6fdce0 fixed that in 5.16. Of the releases between, 5.14 and 5.15 are in
/// use only as long-term kernels, and are taken to have the fix.
fn crashes_on_deleting_a_controller(release: &[u8]) -> bool {
    ["5.9.", "5.10.", "5.11.", "5.12.", "5.13."].iter().any(|it| release.starts_with(it.as_bytes()))
}
