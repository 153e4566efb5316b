//! How much RAM the shutdown root may take.

use crate::image::MAX_BYTES;
use std::fs;
use std::path::Path;

/// Half of what the machine has available, or of what our control group has if that is less.
pub fn bytes() -> u64 {
    let machine = value(Path::new("/proc/meminfo"), "MemAvailable:").map(|kib| kib << 10);
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = groups.lines().find_map(|line| line.strip_prefix("0::/"));
    let group = Path::new("/sys/fs/cgroup").join(group.unwrap_or_default());
    let available = group.ancestors().filter_map(available_in_group).chain(machine).min();
    available.map_or(MAX_BYTES, |bytes| bytes / 2)
}

/// The pages of a tmpfs are charged to the group that wrote them.
fn available_in_group(group: &Path) -> Option<u64> {
    let most = value(&group.join("memory.max"), "")?;
    let used = value(&group.join("memory.current"), "")?;
    let cached = |key| value(&group.join("memory.stat"), key).unwrap_or(0);
    Some(
        most.saturating_sub(used.saturating_sub(cached("active_file ") + cached("inactive_file "))),
    )
}

/// The number after `key` at the start of a line.
fn value(file: &Path, key: &str) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    text.lines().find_map(|line| line.strip_prefix(key))?.split_whitespace().next()?.parse().ok()
}
