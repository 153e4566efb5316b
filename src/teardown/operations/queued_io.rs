//! Ends the queueing of a multipath map with no path, or of a thin pool with no space.
//!
//! This runs only while a step waits for the device, and changes nothing on one that does not queue.

use super::{Failure, Outcome, multipath, parity_arrays};
use crate::storage::probe::{self, processes};
use crate::storage::{Device, DeviceNumber};
use crate::sys::dm::{Mapping, Target};

/// Until it `is_past_step_timeout`, a running multipathd or dmeventd gets to repair the device.
pub fn fail(device: &Device, is_past_step_timeout: bool) -> Outcome {
    let mapping = Mapping::from(device.number);
    let [target] = &mapping.status()?[..] else { return Ok(()) };
    let words: Vec<&str> = target.text.split(' ').collect();
    let has_no_space = words.contains(&"out_of_data_space") && words.contains(&"queue_if_no_space");
    if !multipath::has_no_active_path(target) && !has_no_space {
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
    let reinstate =
        |path: &DeviceNumber| mapping.message(&format!("reinstate_path {path}")).is_ok();
    let has_path =
        !has_owner && multipath::returned_paths(target, device).filter(reinstate).count() > 0;
    if !has_path {
        parity_arrays::protect_metadata_above(device);
    }
    // Also for a path that fails again.
    multipath::stop_queueing(device)?;
    if has_path {
        Ok(())
    } else {
        Err(Failure::Lost("it has no path, so its writes were failed".into()))
    }
}

fn has_dm_daemon() -> bool {
    let snapshot = probe::storage().unwrap_or_default();
    processes::inspect_all(&snapshot, &|| {}).iter().any(|process| process.controls_dm)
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
