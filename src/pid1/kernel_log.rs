//! Reads /dev/kmsg: the kernel's last lines for the report, and the writes that it has given up on.

use crate::sys::clock::since_boot;
use crate::text::escape;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

const MAX_LINES: usize = 20;
/// A driver that logs without end must not keep us reading.
const MAX_RECORDS: usize = 200_000;

/// What fs/buffer.c, ext4, jbd2, iomap, XFS and btrfs log of a failed write. The block layer's own
/// errors are left out: an array may have made up for those.
const LOST_WRITES: [&str; 6] = [
    "sync page write",
    "Buffer I/O error on device",
    "Aborting journal on device",
    "writeback error on inode",
    "log I/O error",
    "errno=-5 IO failure",
];

#[derive(Default)]
pub struct NewLines {
    kmsg: Option<File>,
    since: Duration,
}

impl NewLines {
    /// What the kernel has logged and will log from `time` on, or else from now on.
    pub fn since(time: Option<Duration>) -> Self {
        let start = if time.is_some() { SeekFrom::Start(0) } else { SeekFrom::End(0) };
        let kmsg = open().and_then(|mut kmsg| kmsg.seek(start).ok().map(|_| kmsg));
        let offset = |time: Duration| Some(log_clock()?.saturating_sub(since_boot() - time));
        let since = time.map(|time| offset(time.min(since_boot())).unwrap_or(time));
        Self { kmsg, since: since.unwrap_or_default() }
    }

    /// A file system that was unmounted lazily has no path to be synced by, and sync(2) returns no
    /// error. So only the log tells that its data did not reach the disk.
    pub fn lost_writes(&self) -> Vec<String> {
        let is_new = |record: &Vec<u8>| time_of(record).is_some_and(|time| time >= self.since);
        let records = self.kmsg.iter().flat_map(records).filter(is_new);
        let lines = records.filter_map(|record| as_line(&record));
        lines.filter(|line| LOST_WRITES.iter().any(|sign| line.contains(sign))).collect()
    }
}

pub fn last_lines() -> Vec<String> {
    let mut last = VecDeque::new();
    for record in open().iter().flat_map(records) {
        last.drain(..last.len().saturating_sub(MAX_LINES - 1));
        last.push_back(record);
    }
    last.iter().filter_map(|record| as_line(record)).collect()
}

/// The log has a clock of its own, which drifts from CLOCK_MONOTONIC by seconds a week. A line of ours
/// shows what it reads now.
fn log_clock() -> Option<Duration> {
    let mut kmsg = open()?;
    kmsg.seek(SeekFrom::End(0)).ok()?;
    std::fs::write("/dev/kmsg", "<31>pivotdown: reading the kernel's log\n").ok()?;
    let mut record = [0; 8192];
    let length = kmsg.read(&mut record).ok()?;
    time_of(&record[..length])
}

fn time_of(record: &[u8]) -> Option<Duration> {
    let microseconds = std::str::from_utf8(record.split(|&byte| byte == b',').nth(2)?).ok()?;
    Some(Duration::from_micros(microseconds.parse().ok()?))
}

fn open() -> Option<File> {
    File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg").ok()
}

/// The kernel's own, up to the newest.
fn records(mut kmsg: &File) -> impl Iterator<Item = Vec<u8>> {
    let mut buffer = [0; 8192];
    // Each read(2) gives one record. EPIPE says that some were overwritten meanwhile.
    let read = move || match kmsg.read(&mut buffer) {
        Ok(length @ 1..) => Some(buffer[..length].to_vec()),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Some(Vec::new()),
        _ => None,
    };
    std::iter::from_fn(read).take(MAX_RECORDS).filter(|record| is_kernels(record))
}

/// Its facility is 0, so its first number is below 8. User space cannot log with that facility.
fn is_kernels(record: &[u8]) -> bool {
    matches!(record, [b'0'..=b'7', b',', ..])
}

/// `PRIORITY,SEQUENCE,MICROSECONDS,FLAGS;TEXT` becomes `[SECONDS] TEXT`.
fn as_line(record: &[u8]) -> Option<String> {
    let line = escape(record.split(|&byte| byte == b'\n').next()?);
    let (text, milliseconds) = (line.split_once(';')?.1, time_of(record)?.as_millis());
    Some(format!("[{}.{:03}] {text}", milliseconds / 1000, milliseconds % 1000))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_becomes_one_line_wherever_it_is_cut() {
        let record = b"3,812,61042113,-;I/O error; dev \x1b\n SUBSYSTEM=block\n";
        assert_eq!(as_line(record).unwrap(), r"[61.042] I/O error; dev \x1b");
        assert!(is_kernels(record) && !is_kernels(b"27,813,1,-;pivotdown: x\n"));
        for line in (0..record.len()).filter_map(|length| as_line(&record[..length])) {
            assert!(line.starts_with("[61.042] ") && !line.contains(char::is_control));
        }
    }
}
