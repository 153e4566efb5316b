//! Sends the `log` macros to the kernel's log, which reaches every console and waits for none.

use crate::fs::sysfs::text_attribute;
use crate::text::escape;
use log::{Level, LevelFilter, Metadata, Record};
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::atomic::{AtomicU8, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// /dev/kmsg refuses a write of more than about 1,000 bytes.
const MAX_LINE_BYTES: usize = 900;
const LOG_DAEMON: u8 = 3 << 3;
const MAX_EARLY_LINES: usize = 200;

/// The `log` target of the line that says that all went well, which `quiet` hides.
pub const SUCCESS: &str = "success";

/// The kernel shows the priorities below this one. At 0 it shows nothing of ours.
static CONSOLE_LOGLEVEL: AtomicU8 = AtomicU8::new(0);

/// Debug lines from before the options are read, when it is not yet known whether they are wanted.
static EARLY_LINES: Mutex<Option<Vec<String>>> = Mutex::new(None);

/// Until [`use_kernel_log`], lines go to the console.
pub fn start(is_verbose: bool) {
    if log::set_logger(&Logger).is_ok() {
        *early_lines() = (!is_verbose).then(Vec::new);
        log::set_max_level(LevelFilter::Debug);
    }
}

/// Needs /proc.
pub fn use_kernel_log() {
    let is_open = text_attribute("/proc/sys/kernel/printk_devkmsg").is_none_or(|it| it != "off");
    let levels = text_attribute("/proc/sys/kernel/printk").filter(|_| is_open).unwrap_or_default();
    let level = levels.split_ascii_whitespace().next().and_then(|level| level.parse().ok());
    CONSOLE_LOGLEVEL.store(level.unwrap_or(0), Ordering::Relaxed);
}

/// For when `rd.debug` is known. With it, the debug lines that were held back are logged.
pub fn set_debug(is_wanted: bool) {
    let held_back = early_lines().take();
    match held_back {
        Some(lines) if is_wanted => lines.iter().for_each(|line| log::debug!("{line}")),
        Some(_) => log::set_max_level(LevelFilter::Info),
        None if is_wanted => log::set_max_level(LevelFilter::Debug),
        None => {}
    }
}

/// PID 1 calls this once it has forked: its child has a copy of the lines, and reads the options.
pub fn forget_early_lines() {
    early_lines().iter_mut().for_each(Vec::clear);
}

fn early_lines() -> MutexGuard<'static, Option<Vec<String>>> {
    EARLY_LINES.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        if record.level() >= Level::Debug {
            if let Some(lines) = early_lines().as_mut() {
                lines.extend((lines.len() < MAX_EARLY_LINES).then(|| record.args().to_string()));
                return;
            }
        }
        let mut line = format!("pivotdown: {}", escape(record.args().to_string().as_bytes()));
        if line.len() > MAX_LINE_BYTES {
            // The end of a line says whether the data is safe, so the middle is cut out.
            let boundary = |from| (from..).find(|&at| line.is_char_boundary(at)).unwrap_or(0);
            let middle = boundary(MAX_LINE_BYTES / 2)..boundary(line.len() - MAX_LINE_BYTES / 2);
            line.replace_range(middle, "...");
        }
        let priority = match record.level() {
            Level::Error => 3,
            Level::Warn => 4,
            _ => 5,
        };
        if record.target() == SUCCESS && is_quiet() {
            write("/dev/kmsg", &format!("<{}>{line}\n", LOG_DAEMON | priority));
            return;
        }
        // `quiet` must not hide why a shutdown hangs, so the priority is raised until it shows.
        let shown =
            CONSOLE_LOGLEVEL.load(Ordering::Relaxed).checked_sub(1).map(|it| it.min(priority));
        let is_logged = shown.is_some_and(|priority| {
            write("/dev/kmsg", &format!("<{}>{line}\n", LOG_DAEMON | priority))
        });
        if !is_logged && !write("/dev/console", &format!("{line}\n")) {
            write("/proc/self/fd/2", &format!("{line}\n"));
        }
    }

    fn flush(&self) {}
}

fn is_quiet() -> bool {
    text_attribute("/proc/cmdline").is_some_and(|line| line.split(' ').any(|word| word == "quiet"))
}

/// Opens the device for each line, since the kernel rate-limits each open file of /dev/kmsg.
fn write(device: &str, text: &str) -> bool {
    let mut options = File::options();
    options.append(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY);
    options.open(device).and_then(|mut device| device.write(text.as_bytes())).is_ok()
}
