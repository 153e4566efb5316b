//! Finds an initramfs and reads it. Nothing here changes the machine.

mod codec;
mod direct;
pub mod entry;
mod inner;
mod input;
mod limiter;
pub mod locate;
mod newc;
mod pipe;
mod segments;
mod u_boot;
mod uki;

use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use entry::{Discard, Sink};
use limiter::{Limiter, LookAhead};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub use limiter::MAX_BYTES;

/// The files that a boot loader hands to the kernel as one initramfs, open and in order.
#[derive(Debug)]
pub struct Image {
    parts: Vec<(PathBuf, File)>,
}

/// What to take from an image.
#[derive(Clone, Copy, Debug)]
pub struct Selection {
    /// Leaves out kernel modules and firmware.
    pub lean: bool,
    /// The most RAM that the unpacked tree may take.
    pub memory: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    /// In the image, left out or not.
    pub entries: u64,
    /// The RAM that the unpacked tree takes.
    pub memory: u64,
    /// Whether it has a file besides those that the kernel reads early: microcode and ACPI tables.
    pub has_more_than_microcode: bool,
    /// Bytes behind the last archive that are neither an archive nor padding, such as a signature.
    pub ignored_bytes: u64,
    /// Whether the kernel would not reach an archive that is appended to the file.
    pub has_wrapper_or_tail: bool,
}

impl Image {
    /// A pipe is read to its end at once, into at most `memory` bytes.
    pub fn open(paths: &[impl AsRef<Path>], memory: u64) -> Result<Self> {
        let open = |path: &Path| {
            let file = open_part(path, memory).with_context(|| show(path))?;
            Ok((path.to_owned(), file))
        };
        Ok(Self { parts: paths.iter().map(|path| open(path.as_ref())).collect::<Result<_>>()? })
    }

    /// Whether every user may read each of its files.
    pub fn is_world_readable(&self) -> bool {
        let mut files = self.parts.iter().map(|(_, file)| file.metadata());
        files.all(|file| file.is_ok_and(|file| file.mode() & libc::S_IROTH != 0))
    }

    /// An image on an encrypted /boot often holds the key file of the root, and nothing could clear
    /// a copy of it in the page cache.
    pub fn keep_out_of_page_cache_if_encrypted(&self) {
        let files = self.parts.iter().map(|(_, file)| file);
        files.filter(|file| direct::may_be_encrypted(file)).for_each(direct::enable);
    }

    #[cfg(fuzzing)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let file = file_in_memory()?;
        io::Write::write_all(&mut &file, bytes)?;
        Ok(Self { parts: vec![("image".into(), file)] })
    }

    /// Hands every selected entry to `sink`. An error names the file, the segment and the cause.
    pub fn read(&self, selection: Selection, sink: &mut dyn Sink) -> Result<Totals> {
        let sizes = self.parts.iter().filter_map(|(_, file)| Some(file.metadata().ok()?.len()));
        let look_ahead = LookAhead { packed_size: sizes.sum(), scan: &|| self.scan(selection) };
        let mut limiter = Limiter::new(sink, selection, Some(look_ahead));
        self.read_parts(&mut limiter).map_err(|error| limiter.refusal.take().unwrap_or(error))
    }

    /// Reads the image to its end as [`Image::read`] does, under the same limits, and writes nothing.
    pub fn scan(&self, selection: Selection) -> Result<Totals> {
        self.read_parts(&mut Limiter::new(&mut Discard, selection, None))
    }

    fn read_parts(&self, limiter: &mut Limiter) -> Result<Totals> {
        for (path, file) in &self.parts {
            read_part(file, limiter).with_context(|| show(path))?;
        }
        if let Some((name, file)) = limiter.take_inner_image() {
            let read = inner::read(&file, limiter);
            if self.parts.iter().any(|(_, part)| direct::is_enabled(part)) {
                crate::fs::overwrite(&file).context("cannot clear a copy in RAM")?;
            }
            read.with_context(|| format!("{self}: {name}"))?;
        }
        ensure!(limiter.totals.entries > 0, "{self}: it is empty: no segment holds a file");
        Ok(limiter.totals)
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let paths: Vec<_> = self.parts.iter().map(|(path, _)| show(path)).collect();
        f.write_str(&paths.join(" + "))
    }
}

fn open_part(path: &Path, memory: u64) -> Result<File> {
    let file = File::open(path)?;
    match file.metadata()?.file_type() {
        kind if kind.is_file() => Ok(file),
        kind if kind.is_fifo() => {
            let mut copy = file_in_memory()?;
            let length = io::copy(&mut file.take(memory + 1), &mut copy)?;
            ensure!(length <= memory, "it is longer than the limit of {} MiB", memory >> 20);
            Ok(copy)
        }
        kind if kind.is_dir() => bail!("it is a directory, not an image"),
        _ => bail!("it is a device, not an image"),
    }
}

fn file_in_memory() -> Result<File> {
    Ok(memfd_create("pivotdown", MFdFlags::MFD_CLOEXEC)
        .context("cannot make a file in RAM")?
        .into())
}

fn read_part(file: &File, limiter: &mut Limiter) -> Result<()> {
    let whole = 0..file.metadata()?.len();
    let initramfs = match input::Input::new(file, whole.clone()).peek(0)? {
        u_boot::LEGACY_MAGIC => u_boot::legacy_ramdisk(file).context("U-Boot image")?,
        u_boot::FIT_MAGIC => u_boot::fit_ramdisk(file).context("FIT image")?,
        magic if magic.starts_with(&uki::MAGIC) => uki::section(file, ".initrd")
            .context("unified kernel image")?
            .context("it is a PE file with no .initrd section")?,
        _ => whole.clone(),
    };
    limiter.totals.has_wrapper_or_tail |= initramfs != whole;
    segments::read(file, initramfs, limiter)
}
