//! Drops a network disk whose transport is down, so that what waits on it fails and lets go.
//!
//! A local disk is never deleted. That would fail what is queued for it and save no time, since
//! `del_gendisk` still waits for the request in flight. The kernel takes a dead one offline itself.

use super::{Failure, Outcome, nbd, open_device, parity_arrays, set};
use crate::storage::probe::health::{Health, controllers, health};
use crate::storage::{Device, DeviceKind};
use nix::fcntl::OFlag;

pub fn disconnect(device: &Device) -> Outcome {
    // The disk may have come back since this was decided.
    if health(device) != Health::TransportDown {
        return Ok(());
    }
    parity_arrays::protect_metadata_above(device);
    if matches!(device.kind, DeviceKind::Nbd { .. }) {
        open_device(device, OFlag::empty())?.map_or(Ok(()), nbd::drop_socket)?;
    } else {
        let attribute =
            if device.name.starts_with("nvme") { "delete_controller" } else { "delete" };
        controllers(device).iter().try_for_each(|it| set(it.join(attribute), "1"))?;
    }
    Err(Failure::Lost("its transport was down, and it was disconnected".to_owned()))
}
