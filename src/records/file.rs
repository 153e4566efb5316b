//! Reads and writes small files in folders that others may have prepared.

use crate::text::show;
use anyhow::{Context, Result, ensure};
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

const REPORT: &str = "pivotdown-report.json";

pub const MOST_BYTES: usize = 256 << 10;

pub fn write(folder: &Path, report: &[u8]) -> Result<()> {
    Ok(replace(folder, REPORT, report)?)
}

pub fn read(folder: &Path) -> Result<Option<Vec<u8>>> {
    read_regular(&folder.join(REPORT), MOST_BYTES)
}

pub fn remove(folder: &Path) -> Result<()> {
    fs::remove_file(folder.join(REPORT))?;
    Ok(File::open(folder)?.sync_all()?)
}

/// `None` if there is no such file. Opens no link, FIFO or device.
pub fn read_regular(path: &Path, most_bytes: usize) -> Result<Option<Vec<u8>>> {
    let status = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        status => status?,
    };
    ensure!(status.is_file(), "it is not a regular file");
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK | libc::O_NOCTTY;
    let file = OpenOptions::new().read(true).custom_flags(flags).open(path)?;
    let mut bytes = Vec::new();
    file.take(most_bytes as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= most_bytes, "it is larger than {} KiB", most_bytes >> 10);
    Ok(Some(bytes))
}

/// After a crash or a full disk, `name` is the old file or the new one, and never a part.
pub fn replace(folder: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let _ = fs::remove_file(&draft);
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    (file.write_all(content).and_then(|()| file.sync_all()))
        .and_then(|()| fs::rename(&draft, folder.join(name)))
        .inspect_err(|_| _ = fs::remove_file(&draft))?;
    File::open(folder)?.sync_all()
}

/// Only the last folder of `path` is closed to other users.
pub fn make_private_folder(path: &Path) -> Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(path))
        .with_context(|| format!("cannot make {}", show(path)))
}
