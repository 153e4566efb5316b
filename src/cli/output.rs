//! Standard output and standard error of the commands.

use crate::text::escape;
use log::{Level, LevelFilter, Metadata, Record};
use std::io::{self, Write};

/// Prints one escaped line on standard output.
pub fn line(text: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", escape(text.as_ref().as_bytes()))
}

/// Sends the `log` macros to standard error.
pub fn start_logging() {
    if log::set_logger(&StandardError).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

struct StandardError;

impl log::Log for StandardError {
    fn enabled(&self, _: &Metadata) -> bool {
        true
    }

    fn log(&self, record: &Record) {
        let label = if record.level() == Level::Warn { "warning: " } else { "" };
        let message = escape(record.args().to_string().as_bytes());
        let _ = writeln!(io::stderr(), "pivotdown: {label}{message}");
    }

    fn flush(&self) {}
}
