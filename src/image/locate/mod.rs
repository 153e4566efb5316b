//! Finds the image that the running kernel booted with.

pub mod boot_entry;
mod search;
pub mod unmounted;

use super::Image;
use anyhow::Result;
use search::Search;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Where kernels are kept: the boot partition and the ESP.
const BOOT_FOLDERS: [&str; 3] = ["/boot", "/efi", "/boot/efi"];

/// With `may_mount`, a boot folder that is not mounted is looked into as well, unseen by others.
pub fn booted(may_mount: bool, memory: u64) -> Result<Option<Image>> {
    let system = nix::sys::utsname::uname()?;
    let find = || {
        let paths = Search::new(Path::new("/"), system.release().as_bytes()).run();
        paths.map(|paths| Image::open(&paths, memory)).transpose()
    };
    let waiting = if may_mount { unmounted::list() } else { Vec::new() };
    if waiting.is_empty() {
        return find();
    }
    let (found, failures) = unmounted::with_mounted(&waiting, find);
    if !matches!(found, Ok(Some(_))) {
        failures.iter().for_each(|failure| log::warn!("{failure:#}"));
    }
    found
}

#[cfg(test)]
mod tests;
