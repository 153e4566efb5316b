//! Finds the file system that a loop device's file is on, by asking the loop driver.
//!
//! The path in /sys does not always tell: after a lazy unmount it starts at the detached mount.

use crate::storage::{Device, DeviceKind, DeviceNumber, Snapshot};
use crate::sys::{isolate, loop_status};
use crate::tolerate::Tolerate;
use std::collections::HashMap;
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

/// The answer for each loop device, by its number and file. Each is asked once.
#[derive(Default)]
pub struct LoopFiles(HashMap<(DeviceNumber, PathBuf), Option<DeviceNumber>>);

impl LoopFiles {
    pub fn fill_in(&mut self, snapshot: &mut Snapshot, heartbeat: &dyn Fn()) {
        self.ask_about_new_ones(snapshot, heartbeat);
        let known = |device: &Device| Some((device.number, (*self.0.get(&key(device)?)?)?));
        snapshot.loop_filesystems = snapshot.devices.iter().filter_map(known).collect();
    }

    /// The driver calls `vfs_getattr` on the file (`loop_get_status`), which can hang on a server.
    fn ask_about_new_ones(&mut self, snapshot: &Snapshot, heartbeat: &dyn Fn()) {
        let is_new = |device: &&Device| key(device).is_some_and(|key| !self.0.contains_key(&key));
        let new: Vec<&Device> = snapshot.devices.iter().filter(is_new).collect();
        if new.is_empty() {
            return;
        }
        let limit = Duration::from_secs(1) + Duration::from_millis(5) * new.len() as u32;
        let answers = isolate::call(limit, heartbeat, || new.iter().copied().map(read).collect())
            .tolerate("read the status of loop devices")
            .unwrap_or_else(|| vec![None; new.len()]);
        self.0.extend(new.into_iter().filter_map(key).zip(answers));
    }
}

fn key(device: &Device) -> Option<(DeviceNumber, PathBuf)> {
    match &device.kind {
        DeviceKind::Loop { file } => Some((device.number, file.clone())),
        _ => None,
    }
}

fn read(device: &Device) -> Option<DeviceNumber> {
    let number = loop_status::filesystem_of_file(File::open(device.path()).ok()?).ok()?;
    Some(DeviceNumber::from_raw(number))
}
