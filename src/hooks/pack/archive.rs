//! A pack as a file: a cpio archive with no times and no owners, in a gzip member.
//!
//! The kernel finds a compressed archive at any offset, but a plain one only at a multiple of 4.

use super::{Content, Pack};
use crate::hooks::tree::after;
use crate::image::{Image, MOST_BYTES, Selection};
use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use cpio::newc::{Builder, trailer};
use flate2::{Compression, GzBuilder};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

/// The name in the gzip header, by which a pack is known again.
const LABEL: &str = "pivotdown-pack.cpio";
const GZIP_HEADER: usize = 10;

/// The kernel looks for this at the very end of an image.
const BOOTCONFIG: &[u8] = b"#BOOTCONFIG\n";

/// Replaces nothing but an earlier pack: `file` may be the only image that boots.
pub fn save(pack: &Pack, file: &Path) -> Result<()> {
    let bytes = encode(pack)?;
    match fs::metadata(file) {
        Ok(status) if status.file_type().is_block_device() => bail!("it is a disk"),
        Ok(status) if !status.is_file() => return Ok(fs::write(file, bytes)?),
        Ok(status) if status.len() > 0 => {
            let mut start = Vec::new();
            File::open(file)?.take((GZIP_HEADER + LABEL.len()) as u64).read_to_end(&mut start)?;
            ensure!(
                start.ends_with(LABEL.as_bytes()),
                "it exists, and is no earlier pack; to add to an image, use --append"
            );
        }
        _ => {}
    }
    replace(file, &bytes, if pack.has_secrets { 0o600 } else { 0o644 })
}

pub fn append(pack: &Pack, image: &Path) -> Result<()> {
    let status = fs::metadata(image)?;
    ensure!(status.is_file() && status.len() > 0, "it is not an image");
    let mut bytes = fs::read(image)?;
    ensure!(!bytes.starts_with(b"MZ"), "it is a kernel or a unified image, not an initramfs");
    ensure!(
        after(&bytes[bytes.len().saturating_sub(BOOTCONFIG.len() + 3)..], BOOTCONFIG).is_none(),
        "it ends in a boot configuration, which must stay last: take that off first"
    );
    Image::open(&[image], MOST_BYTES)?.survey(Selection { lean: true, memory: MOST_BYTES })?;
    let archive = encode(pack)?;
    let start = &archive[..GZIP_HEADER + LABEL.len()];
    // The new one could add to the old one, but take nothing away.
    ensure!(after(&bytes, start).is_none(), "it holds a pack already");
    // An lz4 stream has no end of its own, but four NULs.
    bytes.resize(bytes.len().next_multiple_of(4) + 4, 0);
    bytes.extend(archive);
    replace(image, &bytes, status.mode() & if pack.has_secrets { 0o700 } else { 0o777 })
}

/// Whatever happens, `file` is the old one or the whole new one.
fn replace(file: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let file = file.canonicalize().unwrap_or(file.into());
    let draft = file.with_file_name(format!(".pivotdown-{}", std::process::id()));
    let mut output = File::options().write(true).create_new(true).mode(mode).open(&draft)?;
    let written = output.write_all(bytes).and_then(|()| output.sync_all());
    Ok(written
        .and_then(|()| fs::rename(&draft, file))
        .inspect_err(|_| drop(fs::remove_file(draft)))?)
}

fn encode(pack: &Pack) -> Result<Vec<u8>> {
    let mut output = GzBuilder::new().filename(LABEL).write(Vec::new(), Compression::default());
    for (inode, (path, content)) in (1..).zip(&pack.entries) {
        let (mode, data) = match content {
            Content::Folder => (libc::S_IFDIR | 0o755, &[][..]),
            Content::File { bytes, mode } => (libc::S_IFREG | mode, &bytes[..]),
            Content::Symlink(target) => (libc::S_IFLNK | 0o777, target.as_os_str().as_bytes()),
        };
        let name = path.strip_prefix("/")?.to_str();
        let name = name.with_context(|| format!("the name {} is not UTF-8", show(path)))?;
        let header = Builder::new(name).ino(inode).mode(mode).nlink(1);
        let mut entry = header.write(&mut output, data.len().try_into()?);
        entry.write_all(data)?;
        entry.finish()?;
    }
    trailer(&mut output)?;
    Ok(output.finish()?)
}
