//! The report as a file, in a directory that others may have written to.

use crate::fs::{atomic, read_regular};
use anyhow::Result;
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::Path;

const NAME: &str = "pivotdown-report.json";

pub const MAX_BYTES: usize = 256 << 10;

pub fn write(directory: &Path, report: &[u8]) -> Result<()> {
    Ok(atomic::write(&directory.join(NAME), report, 0o600)?)
}

pub fn read(directory: &Path) -> Result<Option<Vec<u8>>> {
    read_regular(&directory.join(NAME), MAX_BYTES)
}

/// On a read-only mount it stays until the next report replaces it. A remount in the running system
/// could get in the way of an update's.
pub fn remove(directory: &Path) -> Result<()> {
    match fs::remove_file(directory.join(NAME)) {
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => Ok(()),
        removed => Ok(removed.and_then(|()| File::open(directory)?.sync_all())?),
    }
}
