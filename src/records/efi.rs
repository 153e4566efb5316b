//! The report as an EFI variable.

use super::{file, volume};
use crate::sys::control;
use anyhow::{Result, ensure};
use nix::mount::MsFlags;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

pub const NAME: &str = "PivotdownReport";
const VENDOR: &str = "6f1d3c52-8b0e-4a77-9c45-d2a9e07b31f8";

/// Non-volatile, and in reach both before and after the boot.
const ATTRIBUTES: [u8; 4] = 7_u32.to_ne_bytes();

/// The firmware's store is small, and some firmware does not start once it is full.
pub const MOST_BYTES: usize = 4 << 10;

pub fn is_offered() -> bool {
    Path::new("/sys/firmware/efi/efivars").exists()
}

pub fn write(report: &[u8]) -> Result<()> {
    visit(|variable| {
        unlink(variable)?;
        let content = [&ATTRIBUTES, report].concat();
        // The kernel takes a variable in one write.
        let written = File::create_new(variable)?.write(&content)?;
        ensure!(written == content.len(), "the firmware took only a part");
        Ok(())
    })
}

/// The inner error is about the variable, and the outer one about the way to it.
pub fn read() -> Result<Result<Option<Vec<u8>>>> {
    visit(|variable| {
        let content = file::read_regular(variable, ATTRIBUTES.len() + MOST_BYTES);
        Ok(content.map(|content| Some(content?.get(ATTRIBUTES.len()..)?.to_vec())))
    })
}

pub fn remove() -> Result<()> {
    visit(unlink)
}

fn unlink(variable: &Path) -> Result<()> {
    match File::open(variable) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        // The kernel makes a variable that it does not know immutable.
        file => control::clear_file_flags(file?)?,
    }
    Ok(fs::remove_file(variable)?)
}

fn visit<T>(work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let mounted = volume::Mounted::new(Path::new("efivarfs"), "efivarfs", MsFlags::empty(), "")?;
    work(&mounted.point.join(format!("{NAME}-{VENDOR}")))
}
