//! Ends the queueing of a multipath map with no path, or of a thin pool with no space.
//!
//! This runs only while a step waits for the device, and changes nothing on one that does not queue.

use super::{Failure, Outcome, set};
use crate::fs::sysfs::text_attribute;
use crate::storage::probe::{self, processes};
use crate::storage::{Device, DeviceKind, DeviceNumber};
use crate::sys::dm::{Mapping, Target};
use std::path::Path;

/// Until it `is_past_step_timeout`, a running multipathd or dmeventd gets to repair the device.
pub fn fail(device: &Device, is_past_step_timeout: bool) -> Outcome {
    let mapping = Mapping::from(device.number);
    let [target] = &mapping.status()?[..] else { return Ok(()) };
    let words: Vec<&str> = target.text.split(' ').collect();
    let has_no_path = target.kind == "multipath" && paths(&words, "A").next().is_none();
    let has_no_space = words.contains(&"out_of_data_space") && words.contains(&"queue_if_no_space");
    if !has_no_path && !has_no_space {
        return Ok(());
    }
    let has_owner = has_dm_daemon();
    if has_owner && !is_past_step_timeout {
        return Ok(());
    }
    if has_no_space {
        fail_if_no_space(mapping)?;
        return Err(Failure::Lost("its thin pool is full, so its writes were failed".to_owned()));
    }
    // A live multipathd has its reasons for leaving a path failed.
    let returned = paths(&words, "F").filter(|&path| !has_owner && leads_to_lun_of(path, device));
    let reinstated = returned.filter(|it| mapping.message(&format!("reinstate_path {it}")).is_ok());
    let has_path = reinstated.count() > 0;
    // Also for a path that fails again.
    mapping.message("fail_if_no_path")?;
    if has_path {
        Ok(())
    } else {
        Err(Failure::Lost("it has no path, so its writes were failed".into()))
    }
}

/// The paths that a multipath status line shows as `A`ctive or `F`ailed: `8:16 A 0`.
fn paths<'a>(words: &'a [&str], state: &'a str) -> impl Iterator<Item = DeviceNumber> + 'a {
    words.windows(2).filter(move |pair| pair[1] == state).filter_map(|pair| pair[0].parse().ok())
}

fn has_dm_daemon() -> bool {
    let snapshot = probe::storage().unwrap_or_default();
    processes::inspect_all(&snapshot, &|| {}).iter().any(|process| process.controls_dm)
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

/// Loads the same table with `error_if_no_space`. Writes to blocks that the pool has allocated
/// already, such as a journal's, still go through.
fn fail_if_no_space(pool: Mapping) -> Outcome {
    let Some(table) = pool.thin_pool_table()? else { return Ok(()) };
    let text = with_error_if_no_space(&table.text);
    let text = text.ok_or_else(|| Failure::Other("its table is not understood".to_owned()))?;
    Ok(pool.replace_table(&Target { text, ..table })?)
}

/// The table has four fixed arguments, the number of features, and those.
fn with_error_if_no_space(table: &str) -> Option<String> {
    let words: Vec<&str> = table.split_ascii_whitespace().collect();
    let (fixed, rest) = words.split_at_checked(4)?;
    let features = [rest.get(1..)?, &["error_if_no_space"]].concat();
    Some(format!("{} {} {}", fixed.join(" "), features.len(), features.join(" ")))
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
            let words: Vec<&str> = line.split(' ').collect();
            for state in ["A", "F"] {
                let expected = (0..4).filter(|&minor| states[minor as usize] == state);
                assert!(
                    paths(&words, state).eq(expected.map(|it| DeviceNumber::new(8, it))),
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

    #[test]
    fn a_pool_keeps_its_features() {
        let changed = |table| with_error_if_no_space(table).unwrap_or_default();
        assert_eq!(changed("253:2 253:3 128 0 0 "), "253:2 253:3 128 0 1 error_if_no_space");
        assert_eq!(
            changed("a b 8 0 1 ignore_discard"),
            "a b 8 0 2 ignore_discard error_if_no_space"
        );
        assert_eq!(changed("a b 8 0"), "");
    }
}
