//! Finds the sections of a unified kernel image, which is a PE file.

use super::input::{TRUNCATED, little_endian, read_at};
use anyhow::{Result, ensure};
use std::fs::File;
use std::ops::Range;

pub const MAGIC: [u8; 2] = *b"MZ";

/// The byte range of the first section called `name`, without padding.
pub fn section(file: &File, name: &str) -> Result<Option<Range<u64>>> {
    let mut dos_header = [0; 64];
    read_at(file, 0, &mut dos_header)?;
    let header_offset = little_endian(&dos_header[60..]);
    let mut header = [0; 24];
    read_at(file, header_offset, &mut header)?;
    ensure!(dos_header.starts_with(&MAGIC) && header.starts_with(b"PE\0\0"), "not a PE file");

    let mut table = vec![0; 40 * little_endian(&header[6..8]) as usize];
    read_at(file, header_offset + 24 + little_endian(&header[20..22]), &mut table)?;
    let is_named = |section_header: &&[u8]| {
        section_header[..8].split(|&byte| byte == 0).next() == Some(name.as_bytes())
    };
    let Some(section_header) = table.chunks(40).find(is_named) else { return Ok(None) };
    // `SizeOfRawData` is padded, and `VirtualSize` may include zero fill, so take the smaller.
    let length = little_endian(&section_header[8..12]).min(little_endian(&section_header[16..20]));
    let start = little_endian(&section_header[20..24]);
    ensure!(start + length <= file.metadata()?.len(), "section {name}: {TRUNCATED}");
    Ok(Some(start..start + length))
}

/// The release of the kernel inside, if the image states it.
pub fn kernel_release(file: &File) -> Option<Vec<u8>> {
    let range = section(file, ".uname").ok()??;
    let mut release = vec![0; (range.end - range.start).min(256) as usize];
    read_at(file, range.start, &mut release).ok()?;
    release.retain(|byte| byte.is_ascii_graphic());
    Some(release)
}
