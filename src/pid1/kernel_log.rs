//! Reads the kernel's last lines from /dev/kmsg, for the report of an unclean shutdown.

use crate::text::escape;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::OpenOptionsExt;

const MAX_LINES: usize = 20;
/// A driver that logs without end must not keep us reading.
const MAX_RECORDS: usize = 200_000;

pub fn last_lines() -> Vec<String> {
    let kmsg = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg");
    let Ok(mut kmsg) = kmsg else { return Vec::new() };
    let (mut records, mut buffer) = (VecDeque::new(), [0; 8192]);
    for _ in 0..MAX_RECORDS {
        // Each read(2) gives one record. EPIPE says that some were overwritten meanwhile.
        match kmsg.read(&mut buffer) {
            Ok(length @ 1..) if is_kernels(&buffer[..length]) => {
                records.drain(..records.len().saturating_sub(MAX_LINES - 1));
                records.push_back(buffer[..length].to_vec());
            }
            Ok(1..) => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            _ => break,
        }
    }
    records.iter().filter_map(|record| as_line(record)).collect()
}

/// Its facility is 0, so its first number is below 8. User space cannot log with that facility.
fn is_kernels(record: &[u8]) -> bool {
    matches!(record, [b'0'..=b'7', b',', ..])
}

/// `PRIORITY,SEQUENCE,MICROSECONDS,FLAGS;TEXT` becomes `[SECONDS] TEXT`.
fn as_line(record: &[u8]) -> Option<String> {
    let line = escape(record.split(|&byte| byte == b'\n').next()?);
    let (header, text) = line.split_once(';')?;
    let milliseconds = header.split(',').nth(2)?.parse::<u64>().ok()? / 1000;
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
