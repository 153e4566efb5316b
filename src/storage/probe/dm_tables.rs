//! Finds the dm-crypt mappings that have no `CRYPT-` UUID, by asking device-mapper for their targets.

use crate::fs::sysfs::text_attribute;
use crate::storage::{Device, DeviceKind, DeviceNumber, Encryption, Snapshot};
use crate::sys::dm::Mapping;
use crate::sys::isolate;
use crate::tolerate::Tolerate;
use std::collections::HashMap;
use std::ffi::OsString;
use std::time::Duration;

/// What is known of each mapping, by its number and name. Each is asked once.
#[derive(Default)]
pub struct DmTables(HashMap<(DeviceNumber, OsString), Encryption>);

impl DmTables {
    /// Replaces `Encryption::Unknown` wherever the kernel answers.
    pub fn fill_in(&mut self, snapshot: &mut Snapshot, heartbeat: &dyn Fn()) {
        let is_new = |key: &_| !self.0.contains_key(key);
        let new: Vec<_> = snapshot.devices.iter().filter_map(undecided).filter(is_new).collect();
        if !new.is_empty() {
            let answers = if all_crypt_targets_have_crypt_uuid(snapshot) {
                vec![Encryption::No; new.len()]
            } else {
                read_all(&new, heartbeat)
            };
            self.0.extend(new.into_iter().zip(answers));
        }
        for device in &mut snapshot.devices {
            let answer = undecided(device).and_then(|key| self.0.get(&key));
            if let (Some(&answer), DeviceKind::Dm { encryption, .. }) = (answer, &mut device.kind) {
                *encryption = answer;
            }
        }
    }
}

fn undecided(device: &Device) -> Option<(DeviceNumber, OsString)> {
    match &device.kind {
        DeviceKind::Dm { name, encryption: Encryption::Unknown, .. } => {
            Some((device.number, name.clone()))
        }
        _ => None,
    }
}

/// Whether the mappings with a `CRYPT-` UUID have all the crypt targets there are, which spares
/// asking the others. Each target holds one reference to the module (`dm_get_target_type`).
fn all_crypt_targets_have_crypt_uuid(snapshot: &Snapshot) -> bool {
    let named = snapshot.devices.iter().filter(|device| device.encryption() == Encryption::Yes);
    let statuses = named.filter_map(|device| Mapping::from(device.number).status().ok());
    let count = statuses.flatten().filter(|target| target.kind == "crypt").count();
    text_attribute("/sys/module/dm_crypt/refcnt") == Some(count.to_string())
}

/// The status of a thin pool or a cache reads its metadata, and so can hang on a disk.
fn read_all(mappings: &[(DeviceNumber, OsString)], heartbeat: &dyn Fn()) -> Vec<Encryption> {
    let read = |(number, _): &(DeviceNumber, _)| match Mapping::from(*number).has_key() {
        Ok(true) => Encryption::Yes,
        Ok(false) => Encryption::No,
        Err(_) => Encryption::Unknown,
    };
    let limit = Duration::from_secs(1) + Duration::from_millis(5) * mappings.len() as u32;
    isolate::call(limit, heartbeat, || mappings.iter().map(read).collect())
        .tolerate("read dm tables")
        .unwrap_or_else(|| vec![Encryption::Unknown; mappings.len()])
}
