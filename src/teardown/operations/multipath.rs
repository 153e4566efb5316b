//! Reads the paths of a multipath map, finds out which could be used again, and ends its queueing.

use super::Outcome;
use crate::fs::sysfs::{set, text_attribute};
use crate::storage::{Device, DeviceKind, DeviceNumber};
use crate::sys::dm::{Mapping, Target};
use std::path::Path;

/// Whether it is a multipath map that has no active path, and none that could be reinstated.
pub fn has_lost_its_paths(device: &Device) -> bool {
    let status = device.is_dm().then(|| Mapping::from(device.number).status().ok()).flatten();
    let Some([target]) = status.as_deref() else { return false };
    has_no_active_path(target) && returned_paths(target, device).next().is_none()
}

pub fn has_no_active_path(status: &Target) -> bool {
    status.kind == "multipath" && paths(&status.text, "A").next().is_none()
}

/// The failed paths that work again.
pub fn returned_paths(status: &Target, map: &Device) -> impl Iterator<Item = DeviceNumber> {
    paths(&status.text, "F").filter(|&path| leads_to_lun_of(path, map))
}

pub fn stop_queueing(map: &Device) -> Outcome {
    Ok(Mapping::from(map.number).message("fail_if_no_path")?)
}

/// The paths that a multipath status line shows as `A`ctive or `F`ailed: `8:16 A 0`.
fn paths(status: &str, state: &str) -> impl Iterator<Item = DeviceNumber> {
    let pairs = status.split(' ').zip(status.split(' ').skip(1));
    pairs.filter(move |&(_, next)| next == state).filter_map(|(path, _)| path.parse().ok())
}

/// `reinstate_path` tests nothing, and multipathd also fails a path that answers but now leads to
/// another LUN. So the disk is asked again who it is.
fn leads_to_lun_of(path: DeviceNumber, map: &Device) -> bool {
    let DeviceKind::Dm { uuid, .. } = &map.kind else { return false };
    let disk = Path::new("/sys/dev/block").join(path.to_string()).join("device");
    set(disk.join("rescan"), "1").is_ok()
        && text_attribute(disk.join("wwid")).is_some_and(|wwid| is_map_of(uuid, &wwid))
}

/// multipath names a LUN as scsi_id does, with the designator's type as a digit in front.
fn is_map_of(uuid: &str, wwid: &str) -> bool {
    [("naa.", "mpath-3"), ("eui.", "mpath-2")].into_iter().any(|(kind, prefix)| {
        wwid.strip_prefix(kind)
            .is_some_and(|id| !id.is_empty() && uuid.strip_prefix(prefix) == Some(id))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_told_from_groups_in_any_status_line() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..200 {
            let states: Vec<&str> = (0..4).map(|_| ["A", "F"][random.usize(..2)]).collect();
            let line = format!(
                "2 0 0 0 2 1 A 0 2 2 8:0 {} 0 0 1 8:1 {} 3 0 1 E 0 2 0 8:2 {} 0 8:3 {} 1 ",
                states[0], states[1], states[2], states[3]
            );
            for state in ["A", "F"] {
                let expected = (0..4).filter(|&minor| states[minor as usize] == state);
                assert!(
                    paths(&line, state).eq(expected.map(|it| DeviceNumber::new(8, it))),
                    "{line}"
                );
            }
        }
    }

    #[test]
    fn only_the_same_wwid_is_the_same_lun() {
        assert!(is_map_of("mpath-36001405a", "naa.6001405a"));
        assert!(is_map_of("mpath-20011", "eui.0011"));
        for (uuid, wwid) in [("mpath-36001405a", "naa.6001405b"), ("mpath-3", "naa."), ("", "")] {
            assert!(!is_map_of(uuid, wwid), "{uuid} {wwid}");
        }
    }
}
