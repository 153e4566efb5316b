//! What an archive or an inner file system holds, in one shape for whoever takes it.

use anyhow::Result;
use std::fs::File;

/// The kernel skips an entry whose name or link target is longer.
pub const MAX_NAME_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct Entry<'a> {
    /// As the image spells it: it may be absolute, or hold `..`.
    pub name: &'a [u8],
    pub kind: Kind<'a>,
    pub attributes: Attributes,
    /// Entries with the same key are hard links to one file.
    pub link: Option<LinkKey>,
    /// The name is not wanted, but another link to the file may need its data.
    pub left_out: bool,
    /// An earlier file of that name keeps its data under its other names, as it does not in cpio.
    pub is_new_file: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    File {
        size: u64,
    },
    Directory,
    Symlink {
        target: &'a [u8],
    },
    /// A device, a FIFO or a socket, by its `S_IFMT` bits.
    Node {
        format: u32,
        device: libc::dev_t,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub permissions: u32,
    pub owner: u32,
    pub group: u32,
    pub modified: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkKey {
    /// Inode numbers mean nothing from one archive to the next.
    pub archive: u64,
    pub device: u64,
    pub inode: u64,
    pub format: u32,
}

/// The data of a regular file. What is not asked for is passed over.
pub trait Contents {
    fn write_to(&mut self, file: &File) -> Result<()>;

    /// Fails where [`Contents::write_to`] would find damage that passing over does not.
    fn verify(&mut self) -> Result<()> {
        Ok(())
    }
}

/// The contents of whatever is not a regular file.
pub struct NoContents;

impl Contents for NoContents {
    fn write_to(&mut self, _: &File) -> Result<()> {
        Ok(())
    }
}

/// Takes the entries of an image, in order.
pub trait Sink {
    fn add(&mut self, entry: &Entry, contents: &mut dyn Contents) -> Result<()>;
}

/// Keeps nothing.
pub struct Discard;

impl Sink for Discard {
    fn add(&mut self, _: &Entry, contents: &mut dyn Contents) -> Result<()> {
        contents.verify()
    }
}
