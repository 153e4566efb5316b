//! Snapshot → graph → plan.

pub mod mountinfo;
mod number;

pub use number::DeviceNumber;

/// Why `/` or `/usr` cannot be released without a pivot: "/ is on crypt luks-1". `None` on plain disks.
pub fn why_pivot() -> std::io::Result<Option<String>> {
    Ok(None)
}
