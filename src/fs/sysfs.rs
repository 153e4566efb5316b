//! Reads and writes the kernel's attributes in /sys and /proc.

use crate::tolerate::Tolerate;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use std::ffi::OsString;
use std::fs;
use std::path::Path;

/// A kernel attribute without its newline, in one read; `None` once its object is gone.
pub fn attribute(path: impl AsRef<Path>) -> Option<Vec<u8>> {
    let file = open(path.as_ref(), OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
    let mut buffer = [0; 4096];
    let length = nix::unistd::read(file, &mut buffer).ok()?;
    let value = &buffer[..length];
    Some(value.strip_suffix(b"\n").unwrap_or(value).to_vec())
}

pub fn text_attribute(path: impl AsRef<Path>) -> Option<String> {
    Some(String::from_utf8_lossy(&attribute(path)?).into_owned())
}

/// The names in a directory; none if it is missing.
pub fn names_in(directory: impl AsRef<Path>) -> impl Iterator<Item = OsString> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.file_name())
}

/// Writes an attribute in one write(2), and never creates a file.
pub fn set(attribute: impl AsRef<Path>, value: &str) -> nix::Result<()> {
    let file = open(attribute.as_ref(), OFlag::O_WRONLY | OFlag::O_CLOEXEC, Mode::empty())?;
    nix::unistd::write(file, value.as_bytes()).map(drop)
}

/// [`set`], where a failure is only worth a debug message.
pub fn try_set(attribute: impl AsRef<Path>, value: &str) {
    let path = attribute.as_ref();
    set(path, value).tolerate(format_args!("write {value} to {}", path.display()));
}

/// A line of /proc/meminfo, in bytes.
pub fn meminfo(name: &str) -> Option<u64> {
    let text = text_attribute("/proc/meminfo")?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
    Some(value.split_ascii_whitespace().next()?.parse::<u64>().ok()? << 10)
}

/// The kernel's random name for this boot.
pub fn boot_id() -> Option<String> {
    text_attribute("/proc/sys/kernel/random/boot_id")
}
