//! Tells a slow disk from a dead one.

use super::machine::Machine;
use crate::storage::{Device, DeviceNumber};
use std::collections::HashMap;

#[derive(Default)]
pub struct Progress {
    /// The least that was ever left to write. A writer that keeps going cannot lower it for ever.
    lowest: Option<u64>,
    is_stale: bool,
    writes: HashMap<DeviceNumber, u64>,
    /// The answers since the last sample.
    writing: HashMap<DeviceNumber, Option<bool>>,
}

impl Progress {
    /// The KiB left to write, if that is less than ever before.
    pub fn sample(&mut self, machine: &mut impl Machine) -> Option<u64> {
        self.writing.clear();
        let unwritten = machine.unwritten();
        let has_fallen = self.lowest.is_some_and(|lowest| unwritten < lowest);
        if has_fallen || self.lowest.is_none() || std::mem::take(&mut self.is_stale) {
            self.lowest = Some(unwritten);
        }
        has_fallen.then_some(unwritten)
    }

    /// Releasing one layer can dirty the next, so the mark starts again.
    pub fn start_again(&mut self) {
        self.is_stale = true;
    }

    /// Whether `disk` has completed a write since it was last asked. `None` if that is unknown.
    pub fn is_writing(&mut self, machine: &mut impl Machine, disk: &Device) -> Option<bool> {
        *self.writing.entry(disk.number).or_insert_with(|| {
            let writes = machine.writes(disk)?;
            Some(writes > self.writes.insert(disk.number, writes)?)
        })
    }
}
