//! Finds and ends the queueing of a multipath map with no path, or of a thin pool with no space.
//!
//! A failed path is never reinstated: multipathd also fails one that answers but leads to another
//! LUN, and the WWID in /sys is a cached one.

use super::{Failure, Outcome};
use crate::storage::Device;
use crate::sys::dm::{Mapping, Target};

enum Queue {
    NoPath,
    NoSpace,
}

pub fn check(device: &Device) -> Outcome {
    queue_of(device.number.into())?.map_or(Ok(()), |_| Err(Failure::Busy))
}

/// Changes nothing on a device that has stopped queueing by itself.
pub fn fail(device: &Device) -> Outcome {
    let cause = match queue_of(device.number.into())? {
        None => return Ok(()),
        Some(Queue::NoPath) => stop_queueing(device).map(|()| "it has no path"),
        Some(Queue::NoSpace) => {
            fail_if_no_space(device.number.into()).map(|()| "its thin pool is full")
        }
    };
    Err(Failure::Lost(format!("{}, so its writes were failed", cause?)))
}

pub fn stop_queueing(map: &Device) -> Outcome {
    Ok(Mapping::from(map.number).message("fail_if_no_path")?)
}

fn queue_of(mapping: Mapping) -> nix::Result<Option<Queue>> {
    let [status] = &mapping.status()?[..] else { return Ok(None) };
    let has = |target: &Target, word| target.text.split(' ').any(|it| it == word);
    if status.kind == "multipath" && !has_active_path(&status.text) {
        let table = mapping.table_of("multipath")?;
        return Ok(table.filter(|it| has(it, "queue_if_no_path")).map(|_| Queue::NoPath));
    }
    Ok((has(status, "out_of_data_space") && has(status, "queue_if_no_space"))
        .then_some(Queue::NoSpace))
}

/// A multipath status line shows a path as `8:16 A 0`, or with `F`. A group has an `A` too.
fn has_active_path(status: &str) -> bool {
    let mut pairs = status.split(' ').zip(status.split(' ').skip(1));
    pairs.any(|(path, state)| path.contains(':') && state == "A")
}

/// Loads the same table with `error_if_no_space`. Writes to blocks that the pool has allocated
/// already, such as a journal's, still go through.
fn fail_if_no_space(pool: Mapping) -> Outcome {
    let Some(table) = pool.table_of("thin-pool")? else { return Ok(()) };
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
            let [a, b, c, d] = [(); 4].map(|()| ["A", "F"][random.usize(..2)]);
            let line = format!(
                "2 0 0 0 2 1 A 0 2 2 8:0 {a} 0 0 1 8:1 {b} 3 0 1 E 0 2 0 8:2 {c} 0 8:3 {d} 1 "
            );
            assert_eq!(has_active_path(&line), [a, b, c, d].contains(&"A"), "{line}");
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
