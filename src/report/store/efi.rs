//! The report as an EFI variable.

use super::private_mount::PrivateMount;
use crate::fs::mount::MountFlags;
use crate::fs::read_regular;
use crate::sys::ioctl;
use anyhow::{Result, ensure};
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::Path;

pub const NAME: &str = "PivotdownReport";
const VENDOR: &str = "6f1d3c52-8b0e-4a77-9c45-d2a9e07b31f8";

/// `EFI_VARIABLE_NON_VOLATILE`, `_BOOTSERVICE_ACCESS` and `_RUNTIME_ACCESS`.
const ATTRIBUTES: [u8; 4] = 7_u32.to_ne_bytes();

/// The firmware's store is small, and some firmware does not start once it is full.
pub const MAX_BYTES: usize = 4 << 10;

pub fn is_offered() -> bool {
    Path::new("/sys/firmware/efi/efivars").exists()
}

pub fn write(report: &[u8]) -> Result<()> {
    with_variable(|variable| {
        unlink(variable)?;
        let content = [&ATTRIBUTES, report].concat();
        // efivarfs sets the whole variable with each write(2).
        let written = File::create_new(variable)?.write(&content)?;
        ensure!(written == content.len(), "the firmware took only a part");
        Ok(())
    })
}

/// The inner error is about the variable, and the outer one about the way to it.
pub fn read() -> Result<Result<Option<Vec<u8>>>> {
    with_variable(|variable| {
        let content = read_regular(variable, ATTRIBUTES.len() + MAX_BYTES);
        Ok(content.map(|content| Some(content?.get(ATTRIBUTES.len()..)?.to_vec())))
    })
}

pub fn remove() -> Result<()> {
    with_variable(unlink)
}

fn unlink(variable: &Path) -> Result<()> {
    match File::open(variable) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        // efivarfs sets the immutable flag on every variable that is not a standard one.
        file => ioctl::fs_ioc_setflags(file?, 0)?,
    }
    Ok(fs::remove_file(variable)?)
}

fn with_variable<T>(work: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let mounted = PrivateMount::new(Path::new("efivarfs"), "efivarfs", MountFlags::empty(), "")?;
    work(&mounted.point().join(format!("{NAME}-{VENDOR}")))
}
