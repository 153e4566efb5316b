//! Finds an initramfs and reads it. Nothing here changes the machine.

mod codec;
pub mod entry;
mod inner;
mod input;
pub mod locate;
mod meter;
mod newc;
mod pipe;
mod segments;
mod uki;

use crate::text::show;
use anyhow::{Context, Result, bail, ensure};
use entry::{Discard, Sink};
use meter::{LookAhead, Meter};
use nix::sys::memfd::{MFdFlags, memfd_create};
use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

pub use meter::MOST_BYTES;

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

    #[cfg(fuzzing)]
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let file = file_in_memory()?;
        io::Write::write_all(&mut &file, bytes)?;
        Ok(Self { parts: vec![("image".into(), file)] })
    }

    /// Hands every selected entry to `sink`. An error names the file, the segment and the cause.
    pub fn read(&self, selection: Selection, sink: &mut dyn Sink) -> Result<Totals> {
        let sizes = self.parts.iter().filter_map(|(_, file)| Some(file.metadata().ok()?.len()));
        let look_ahead = LookAhead { packed_size: sizes.sum(), survey: &|| self.survey(selection) };
        let mut meter = Meter::new(sink, selection, Some(look_ahead));
        self.read_parts(&mut meter).map_err(|error| meter.refusal.take().unwrap_or(error))
    }

    /// Reads the image to its end as [`Image::read`] does, under the same limits, and writes nothing.
    pub fn survey(&self, selection: Selection) -> Result<Totals> {
        self.read_parts(&mut Meter::new(&mut Discard, selection, None))
    }

    fn read_parts(&self, meter: &mut Meter) -> Result<Totals> {
        for (path, file) in &self.parts {
            read_part(file, meter).with_context(|| show(path))?;
        }
        if let Some((name, file)) = meter.take_inner_image() {
            inner::read(&file, meter).with_context(|| format!("{self}: {name}"))?;
        }
        ensure!(meter.totals.entries > 0, "{self}: it is empty: no segment holds a file");
        Ok(meter.totals)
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

fn read_part(file: &File, meter: &mut Meter) -> Result<()> {
    let whole = 0..file.metadata()?.len();
    if input::Input::new(file, whole.clone()).peek(0)? != uki::MAGIC {
        return segments::read(file, whole, meter);
    }
    let section = uki::section(file, ".initrd").context("unified kernel image")?;
    segments::read(file, section.context("it is a PE file with no .initrd section")?, meter)
}
