//! A pack as a file: a cpio archive with no times and no owners, in a gzip member.
//!
//! The kernel finds a compressed archive at any offset, but a plain one only at a multiple of 4.

use super::{Content, Pack};
use crate::fs::atomic;
use crate::image::{Image, MAX_BYTES, Selection};
use crate::text::{after, show};
use crate::tolerate::Tolerate;
use anyhow::{Context, Result, bail, ensure};
use cpio::newc::{Builder, trailer};
use flate2::{Compression, GzBuilder};
use nix::sys::stat::{Mode, umask};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, fchown};
use std::path::Path;

/// The name in the gzip header, by which a pack is recognised.
const LABEL: &str = "pivotdown-pack.cpio";
const GZIP_HEADER: usize = 10;

/// The kernel looks for this at the very end of an image.
const BOOTCONFIG: &[u8] = b"#BOOTCONFIG\n";

/// Replaces nothing but an earlier pack: `file` may be the only image that boots.
pub fn save(pack: &Pack, file: &Path) -> Result<()> {
    let bytes = encode(pack)?;
    match fs::metadata(file) {
        Ok(metadata) if metadata.file_type().is_block_device() => bail!("it is a disk"),
        Ok(metadata) if !metadata.is_file() => return Ok(fs::write(file, bytes)?),
        Ok(metadata) if metadata.len() > 0 => {
            let mut start = Vec::new();
            File::open(file)?.take((GZIP_HEADER + LABEL.len()) as u64).read_to_end(&mut start)?;
            ensure!(
                start.ends_with(LABEL.as_bytes()),
                "it exists, and is no earlier pack; to add to an image, use --append"
            );
        }
        _ => {}
    }
    let mode = if pack.may_have_secrets { 0o600 } else { 0o644 & !current_umask() };
    Ok(atomic::write(&file.canonicalize().unwrap_or(file.into()), &bytes, mode)?)
}

pub fn append(pack: &Pack, image: &Path) -> Result<()> {
    let metadata = fs::metadata(image)?;
    ensure!(metadata.is_file() && metadata.len() > 0, "it is not an image");
    let mut bytes = fs::read(image)?;
    ensure!(!bytes.starts_with(b"MZ"), "it is a kernel or a unified image, not an initramfs");
    ensure!(
        after(&bytes[bytes.len().saturating_sub(BOOTCONFIG.len() + 3)..], BOOTCONFIG).is_none(),
        "it ends in a boot configuration, which must stay last: take that off first"
    );
    let totals =
        Image::open(&[image], MAX_BYTES)?.scan(Selection { lean: true, memory: MAX_BYTES })?;
    ensure!(
        !totals.has_wrapper_or_tail,
        "it has a U-Boot header, or padding or a signature at its end: the kernel would not reach the pack"
    );
    let archive = encode(pack)?;
    let start = &archive[..GZIP_HEADER + LABEL.len()];
    // A second archive could not remove the modules of the first.
    ensure!(after(&bytes, start).is_none(), "it holds a pack already");
    // lz4's legacy frame has no end mark. The kernel's decoder stops at a block size of 0.
    bytes.resize(bytes.len().next_multiple_of(4) + 4, 0);
    bytes.extend(archive);
    let mut mode = metadata.mode() & 0o7777;
    if pack.has_secrets() && mode & 0o077 != 0 {
        log::info!("{} now holds secrets, so only its owner may read it", show(image));
        mode &= !0o077;
    }
    // Only root can give a file away, and FAT has no owners.
    let keep_owner = |file: &File| {
        fchown(file, Some(metadata.uid()), Some(metadata.gid())).tolerate("keep the image's owner");
        Ok(())
    };
    Ok(atomic::write_with(&image.canonicalize()?, &bytes, mode, keep_owner).map(drop)?)
}

fn current_umask() -> u32 {
    let mask = umask(Mode::S_IRWXG | Mode::S_IRWXO);
    umask(mask);
    mask.bits()
}

fn encode(pack: &Pack) -> Result<Vec<u8>> {
    let mut output = GzBuilder::new().filename(LABEL).write(Vec::new(), Compression::default());
    for (inode, (path, content)) in (1..).zip(&pack.entries) {
        let (mode, data) = match content {
            Content::Directory => (libc::S_IFDIR | 0o755, &[][..]),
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
