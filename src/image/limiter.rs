//! Sits between the parsers and the sink. It enforces the limits on an image, and drops what `--lean`
//! leaves out.

use super::entry::{Contents, Entry, Kind, Sink};
use super::{Selection, Totals, file_in_memory};
use crate::fs::components;
use anyhow::{Result, ensure};
use std::fs::File;

pub const MAX_BYTES: u64 = 4 << 30;
pub const MAX_ENTRIES: u64 = 1_000_000;

/// What tmpfs takes for an entry beside its data: an inode and a name.
const ENTRY_COST: u64 = 1 << 10;

// No ordinary image has so many entries, or grows so much. One that does is read to its end before
// more is written, so that a limit refuses it at once and not when it has filled the memory.
const ORDINARY_ENTRIES: u64 = 20_000;
const ORDINARY_GROWTH: u64 = 8;
const ORDINARY_BYTES: u64 = 16 << 20;

pub struct Limiter<'a> {
    sink: &'a mut dyn Sink,
    selection: Selection,
    page_size: u64,
    archive: u64,
    /// The last entry was a trailer.
    pub is_after_archive: bool,
    headers: u64,
    bytes: u64,
    pub totals: Totals,
    inner_image: InnerImage,
    look_ahead: Option<LookAhead<'a>>,
    /// Why looking ahead refused the image. It names an entry, which is not the one being read.
    pub refusal: Option<anyhow::Error>,
}

/// The squashfs or erofs image inside the archive. It is not unpacked as a file, but kept in RAM and
/// read after the rest.
enum InnerImage {
    NotMet,
    Waiting(&'static str, File),
    Taken,
}

pub struct LookAhead<'a> {
    pub packed_size: u64,
    pub scan: &'a dyn Fn() -> Result<Totals>,
}

impl<'a> Limiter<'a> {
    pub fn new(
        sink: &'a mut dyn Sink,
        selection: Selection,
        look_ahead: Option<LookAhead<'a>>,
    ) -> Self {
        let page_size = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE);
        Self {
            sink,
            selection,
            page_size: page_size.ok().flatten().map_or(4096, |size| size as u64),
            archive: 0,
            is_after_archive: false,
            headers: 0,
            bytes: 0,
            totals: Totals::default(),
            inner_image: InnerImage::NotMet,
            look_ahead,
            refusal: None,
        }
    }

    /// Whether decoders may use extra buffers. False in a look-ahead scan, to bound memory: the read
    /// that started the scan still holds its own.
    pub fn may_buffer_ahead(&self) -> bool {
        self.look_ahead.is_some()
    }

    pub fn archive(&self) -> u64 {
        self.archive
    }

    pub fn end_archive(&mut self) {
        self.archive += 1;
        self.is_after_archive = true;
    }

    /// Counts unpacked bytes, kept or not, before they are read.
    pub fn count_bytes(&mut self, bytes: u64) -> Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        ensure!(self.bytes <= MAX_BYTES, "it unpacks to more than the limit of 4 GiB");
        Ok(())
    }

    /// Counts an entry of any kind that takes `bytes` unpacked.
    pub fn count_entry(&mut self, bytes: u64) -> Result<()> {
        self.headers += 1;
        self.is_after_archive = false;
        // One more, for the trailer after the last.
        ensure!(self.headers <= MAX_ENTRIES + 1, TOO_MANY);
        self.count_bytes(bytes)
    }

    pub fn add(&mut self, mut entry: Entry, contents: &mut dyn Contents) -> Result<()> {
        self.totals.entries += 1;
        ensure!(self.totals.entries <= MAX_ENTRIES, TOO_MANY);
        self.totals.has_more_than_microcode |=
            entry.kind != Kind::Directory && !is_for_early_boot(entry.name);
        entry.left_out = self.selection.lean && is_module_or_firmware(entry.name);
        if entry.left_out && entry.link.is_none() {
            return Ok(());
        }
        let size = if let Kind::File { size } = entry.kind { size } else { 0 };
        self.reserve(size)?;
        let may_be_inner_image = size > 0 && !matches!(self.inner_image, InnerImage::Taken);
        if let Some(name) = inner_image_name(entry.name).filter(|_| may_be_inner_image) {
            let file = file_in_memory()?;
            contents.write_to(&file)?;
            self.inner_image = InnerImage::Waiting(name, file);
            return Ok(());
        }
        self.sink.add(&entry, contents)
    }

    /// The last inner image that was added, and its name.
    pub fn take_inner_image(&mut self) -> Option<(&'static str, File)> {
        match std::mem::replace(&mut self.inner_image, InnerImage::Taken) {
            InnerImage::Waiting(name, file) => Some((name, file)),
            InnerImage::NotMet | InnerImage::Taken => None,
        }
    }

    /// Accounts for a file of `size` bytes that is about to be written to RAM.
    fn reserve(&mut self, size: u64) -> Result<()> {
        self.totals.memory += size.next_multiple_of(self.page_size) + ENTRY_COST;
        ensure!(
            self.totals.memory <= self.selection.memory,
            "it needs more than the limit of {} MiB, which is half the available memory",
            self.selection.memory >> 20
        );
        let Totals { entries, memory, .. } = self.totals;
        let is_unusual = |ahead: &mut LookAhead| {
            entries > ORDINARY_ENTRIES + ahead.packed_size / 1024
                || memory > ORDINARY_BYTES + ahead.packed_size * ORDINARY_GROWTH
        };
        if let Some(ahead) = self.look_ahead.take_if(is_unusual) {
            self.refusal = (ahead.scan)().err();
            ensure!(self.refusal.is_none(), "it is refused further on");
        }
        Ok(())
    }
}

/// The names that dracut has given its squashfs or erofs image, newest first.
const INNER_IMAGE_NAMES: [&str; 4] =
    ["erofs-root.img", "squashfs-root.img", "squash-root.img", "squash/root.img"];

/// The usual spelling of `path`, if it is the name of an inner image.
fn inner_image_name(path: &[u8]) -> Option<&'static str> {
    INNER_IMAGE_NAMES.into_iter().find(|name| components(path).eq(components(name.as_bytes())))
}

const TOO_MANY: &str = "it has more than the limit of 1,000,000 entries";

/// `kernel/` has microcode and ACPI tables. `early_cpio` is dracut's mark on the archive with those.
fn is_for_early_boot(name: &[u8]) -> bool {
    matches!(components(name).next(), Some(b"kernel" | b"early_cpio"))
}

fn is_module_or_firmware(name: &[u8]) -> bool {
    let mut names = components(name).peekable();
    names.next_if_eq(&&b"usr"[..]);
    let is_inside = matches!(
        (names.next(), names.next(), names.next()),
        (Some(b"lib"), Some(b"modules" | b"firmware"), Some(_))
            | (Some(b"kernel"), Some(b"x86"), Some(b"microcode"))
    );
    is_inside && components(name).all(|name| name != b"..")
}
