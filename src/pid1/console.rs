//! Sends the `log` macros to the kernel's log, which reaches every console and waits for none.

use crate::storage::probe::text_attribute;
use crate::text::escape;
use log::{Level, LevelFilter, Metadata, Record};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU8, Ordering};

/// The kernel drops a longer record.
const LONGEST_LINE: usize = 900;
const DAEMON_FACILITY: u8 = 3 << 3;

/// The kernel shows the priorities below this one. At 0 it shows nothing of ours.
static SHOWN_BELOW: AtomicU8 = AtomicU8::new(0);

pub fn start(is_verbose: bool) {
    let is_open = text_attribute("/proc/sys/kernel/printk_devkmsg").is_none_or(|it| it != "off");
    let levels = text_attribute("/proc/sys/kernel/printk").filter(|_| is_open).unwrap_or_default();
    let level = levels.split_ascii_whitespace().next().and_then(|level| level.parse().ok());
    SHOWN_BELOW.store(level.unwrap_or(0), Ordering::Relaxed);
    start_without_kernel(is_verbose);
}

pub fn start_without_kernel(is_verbose: bool) {
    let _ = log::set_logger(&Console);
    log::set_max_level(if is_verbose { LevelFilter::Debug } else { LevelFilter::Info });
}

struct Console;

impl log::Log for Console {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let mut line = format!("pivotdown: {}", escape(record.args().to_string().as_bytes()));
        if line.len() > LONGEST_LINE {
            // The verdict is at the end of a line, so the middle goes.
            let boundary = |from| (from..).find(|&at| line.is_char_boundary(at)).unwrap_or(0);
            let middle = boundary(LONGEST_LINE / 2)..boundary(line.len() - LONGEST_LINE / 2);
            line.replace_range(middle, "...");
        }
        let priority = match record.level() {
            Level::Error => 3,
            Level::Warn => 4,
            _ => 5,
        };
        // `quiet` must not hide why a shutdown hangs. The kernel limits the rate of each descriptor.
        let shown = SHOWN_BELOW.load(Ordering::Relaxed).checked_sub(1).map(|it| it.min(priority));
        let is_logged = shown.is_some_and(|priority| {
            write("/dev/kmsg", &format!("<{}>{line}\n", DAEMON_FACILITY | priority))
        });
        if !is_logged && !write("/dev/console", &format!("{line}\n")) {
            write("/proc/self/fd/2", &format!("{line}\n"));
        }
    }

    fn flush(&self) {}
}

fn write(device: &str, text: &str) -> bool {
    let mut options = File::options();
    options.append(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    options.open(device).and_then(|mut device| device.write(text.as_bytes())).is_ok()
}
