//! Finds the image that the running kernel booted with.

pub mod boot_entry;
mod search;
pub mod unmounted;

use super::Image;
use anyhow::Result;
use search::{Found, Search};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Where kernels are kept: the boot partition and the ESP.
const BOOT_DIRECTORIES: [&str; 3] = ["/boot", "/efi", "/boot/efi"];

pub enum Located {
    Image(Image),
    /// Others than root can change it, for this reason.
    Refused(String),
    Missing,
}

/// With `may_mount`, a boot directory that is not mounted is looked into as well, unseen by others.
pub fn booted(may_mount: bool, memory: u64) -> Result<Located> {
    let system = nix::sys::utsname::uname()?;
    let find = || {
        let Found { paths, refusals } =
            Search::new(Path::new("/"), system.release().as_bytes()).run();
        let Some(paths) = paths else {
            return Ok(refusals.into_iter().next().map_or(Located::Missing, Located::Refused));
        };
        refusals.iter().for_each(|refusal| log::warn!("{refusal}"));
        Image::open(&paths, memory).map(Located::Image)
    };
    let partitions = if may_mount { unmounted::list() } else { Vec::new() };
    if partitions.is_empty() {
        return find();
    }
    let (found, failures) = unmounted::with_mounted(&partitions, find);
    if !matches!(found, Ok(Located::Image(_))) {
        failures.iter().for_each(|failure| log::warn!("{failure:#}"));
    }
    found
}

#[cfg(test)]
mod tests;
