//! The files that hold options, in the order in which they count.

use super::words::Syntax;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// Our own file, relative to the host's root or to the shutdown root.
pub const CONFIGURATION: &str = "etc/pivotdown.conf";

const LARGEST_FILE: u64 = 64 * 1024;

/// Later ones win.
pub fn list(root: &Path, shutdown_root: &Path) -> Vec<(PathBuf, Syntax)> {
    let mut files = vec![(root.join(CONFIGURATION), Syntax::Own)];
    files.extend(fragments(&shutdown_root.join("etc/cmdline.d")));
    files.push((shutdown_root.join("etc/cmdline"), Syntax::Dracut));
    files.push((root.join("proc/cmdline"), Syntax::Kernel));
    // After the pivot, what was /run/initramfs is the root, and may not show under /run.
    let folders = [shutdown_root.join("cmdline.d"), root.join("run/initramfs/cmdline.d")];
    files.extend(folders.iter().find(|folder| folder.is_dir()).iter().flat_map(|it| fragments(it)));
    files
}

fn fragments(folder: &Path) -> Vec<(PathBuf, Syntax)> {
    let mut files: Vec<_> = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map_while(Result::ok)
        .map(|entry| entry.file_name())
        .filter(|name| name.as_bytes().ends_with(b".conf") && !name.as_bytes().starts_with(b"."))
        .collect();
    files.sort();
    files.into_iter().map(|name| (folder.join(name), Syntax::Dracut)).collect()
}

/// A missing file is empty. Opens nothing but a regular file: a FIFO blocks, a watchdog starts.
pub fn read(file: &Path) -> io::Result<Vec<u8>> {
    match fs::metadata(file) {
        Ok(metadata) if metadata.is_file() => {}
        Ok(_) if fs::read_link(file).is_ok_and(|target| target == Path::new("/dev/null")) => {
            return Ok(Vec::new());
        }
        Ok(_) => return Err(io::Error::other("not a regular file")),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(Vec::new());
        }
        Err(error) => return Err(error),
    }
    let mut content = Vec::new();
    OpenOptions::new()
        .read(true)
        .custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY)
        .open(file)?
        .take(LARGEST_FILE + 1)
        .read_to_end(&mut content)?;
    if content.len() as u64 > LARGEST_FILE {
        return Err(io::Error::other(format!("larger than {} KiB", LARGEST_FILE / 1024)));
    }
    Ok(content)
}
