//! The report as a file, in a directory that others may have written to.

use crate::fs::sysfs::names_in;
use crate::fs::{atomic, read_regular, remove_if_present};
use crate::report::encrypted::EncryptedReport;
use anyhow::{Result, ensure};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const NAME: &str = "pivotdown-report.json";

pub const MAX_BYTES: usize = 256 << 10;

/// The name of a report that has found another system's waiting under the usual one.
fn own_name(boot: &str) -> String {
    format!("pivotdown-report-{boot}.json")
}

/// `boots` are this system's, newest first. Its earlier reports are replaced.
pub fn write(directory: &Path, boots: &[String], report: &[u8]) -> Result<()> {
    boots
        .iter()
        .try_for_each(|boot| remove_if_present(directory.join(own_name(boot))).map(drop))?;
    let waiting = read_regular(&directory.join(NAME), MAX_BYTES).ok().flatten();
    let waiting = waiting.and_then(|bytes| EncryptedReport::parse(&bytes).ok());
    let name = match (waiting, boots.first()) {
        (Some(other), Some(boot)) if !boots.contains(&other.boot) => own_name(boot),
        _ => NAME.to_owned(),
    };
    Ok(atomic::write(&directory.join(name), report, 0o600)?)
}

pub fn read(directory: &Path, boot: &str) -> Result<Option<Vec<u8>>> {
    read_regular(&path_of(directory, boot), MAX_BYTES)
}

/// On a read-only mount it stays until the next report replaces it. A remount in the running system
/// could get in the way of an update's.
pub fn remove(directory: &Path, boot: &str) -> Result<()> {
    match fs::remove_file(path_of(directory, boot)) {
        Err(error) if error.kind() == ErrorKind::ReadOnlyFilesystem => Ok(()),
        removed => Ok(removed.and_then(|()| File::open(directory)?.sync_all())?),
    }
}

fn path_of(directory: &Path, boot: &str) -> PathBuf {
    let own = directory.join(own_name(boot));
    if own.symlink_metadata().is_ok() { own } else { directory.join(NAME) }
}

/// Fails for a partition on which a new file would do harm.
pub fn ensure_unshared(directory: &Path) -> Result<()> {
    // Heads compares the list of files with a signed one (`verify_checksums`).
    let is_of_heads = |name: &[u8]| {
        name.starts_with(b"kexec") && (name.ends_with(b".txt") || name.ends_with(b".sig"))
    };
    ensure!(
        !names_in(directory).any(|name| is_of_heads(name.as_encoded_bytes())),
        "Heads signs it"
    );
    // A Windows that has hibernated, as Fast Startup does, resumes with the FAT that it remembers.
    ensure!(!directory.join("EFI/Microsoft").exists(), "Windows shares it");
    Ok(())
}
