//! Cuts off a disk that has stopped answering, so that what waits on it fails and lets go.

use super::{Failure, Outcome, nbd, open_device, set};
use crate::storage::probe::text_attribute;
use crate::storage::{Device, DeviceKind};
use nix::fcntl::OFlag;
use std::time::Duration;

pub fn cut(device: &Device) -> Outcome {
    let folder = device.sysfs().join("device");
    let state = text_attribute(folder.join("state"));
    let is_down = state.as_deref().is_some_and(|state| !matches!(state, "running" | "live"));
    // Its fellow in an array may be the dead one.
    if !is_down && !is_stalled(device) {
        return Ok(());
    }
    if matches!(device.kind, DeviceKind::Nbd { .. }) {
        open_device(device, OFlag::empty())?.map_or(Ok(()), nbd::drop_socket)?;
    } else if folder.join("delete_controller").exists() {
        set(folder.join("delete_controller"), "1")?;
    } else if folder.join("delete").exists() {
        // Only deleting a blocked disk restarts its queue.
        if state.as_deref() == Some("running") {
            let _ = set(folder.join("state"), "offline");
        }
        set(folder.join("delete"), "1")?;
    } else {
        return Ok(());
    }
    Err(Failure::Lost("it did not answer, and was cut off".to_owned()))
}

/// Whether it has requests, and completes none.
fn is_stalled(device: &Device) -> bool {
    const READS: usize = 0;
    const WRITES: usize = 4;
    const IN_FLIGHT: usize = 8;
    let sample = || {
        let counts = text_attribute(device.sysfs().join("stat")).unwrap_or_default();
        let count = |field| counts.split_ascii_whitespace().nth(field)?.parse::<u64>().ok();
        [READS, WRITES, IN_FLIGHT].map(|field| count(field).unwrap_or(0))
    };
    let before = sample();
    before[2] > 0 && {
        std::thread::sleep(Duration::from_millis(300));
        sample() == before
    }
}
