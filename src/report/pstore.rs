//! Reads what pstore has kept of the previous boot's end.

use crate::fs::Tree;
use crate::text::{after, escape};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// Begins the line that PID 1's watcher logs when reboot(2) hangs.
pub const STUCK_IN_A_DRIVER: &str = "the kernel is stuck in a driver";
const PANIC: &str = "Kernel panic - ";
const MAX_RECORD_BYTES: u64 = 4 << 20;

/// The lines that tell of a panic or of a hang in reboot(2). The times are those at which the
/// previous and this boot began.
pub fn read(root: &Tree, previous_boot: i64, this_boot: i64) -> Vec<String> {
    // A record has the time of its crash. systemd-pstore's copy has the time at which it was made.
    let places = [
        ("/sys/fs/pstore/*", previous_boot),
        ("/var/lib/systemd/pstore/*", this_boot),
        ("/var/lib/systemd/pstore/*/*", this_boot),
        ("/var/lib/systemd/pstore/*/*/*", this_boot),
    ];
    let mut found = Vec::new();
    for (pattern, not_before) in places {
        let is_wanted = |path: &_| {
            root.metadata(path).is_ok_and(|file| {
                file.is_file() && file.mtime() >= not_before && file.len() <= MAX_RECORD_BYTES
            })
        };
        for path in root.glob(Path::new(pattern)).into_iter().filter(is_wanted) {
            let record = root.read(path).unwrap_or_default();
            found.extend(record.split(|&byte| byte == b'\n').filter_map(telling_line));
        }
    }
    // The first of each kind: a hang is logged twice, and systemd-pstore keeps two copies.
    let first = |start: &str| found.iter().find(|line| line.starts_with(start)).cloned();
    [STUCK_IN_A_DRIVER, PANIC].into_iter().filter_map(first).collect()
}

fn telling_line(line: &[u8]) -> Option<String> {
    let from = |start: &str| Some(format!("{start}{}", escape(after(line, start.as_bytes())?)));
    from(STUCK_IN_A_DRIVER).or_else(|| from(PANIC))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::fixture::Fixture;

    #[test]
    fn only_what_the_previous_boot_left_is_told() {
        let root = Fixture::new();
        let panic = "<4>[1.0] x\n<0>[2.0] Kernel panic - not syncing: \x1bOops\n";
        root.put("/sys/fs/pstore/dmesg-efi-1", panic);
        let hang = "<27>[9.1] pivotdown: the kernel is stuck in a driver, in a < b\n";
        root.put("/var/lib/systemd/pstore/17/001/dmesg.txt", &hang.repeat(2));
        let (past, future) = (0, i64::MAX);
        let both =
            ["the kernel is stuck in a driver, in a < b", r"Kernel panic - not syncing: \x1bOops"];
        assert_eq!(read(&root, past, past), both);
        assert_eq!(read(&root, past, future), both[1..]);
        assert!(read(&root, future, future).is_empty());
    }
}
