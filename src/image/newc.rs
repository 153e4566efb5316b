//! Parses newc cpio entries, plain and checksummed, with the meaning that the kernel gives them.
//!
//! The `cpio` crate cannot read them: it refuses names that are not UTF-8, and passes cut data.

use super::entry::{Attributes, Contents, Entry, Kind, LinkKey, MAX_NAME_BYTES};
use super::input::{Input, TRUNCATED, explain};
use super::limiter::Limiter;
use crate::text::escape;
use anyhow::{Context, Result, bail, ensure};
use std::fs::File;
use std::io::{BufRead, Write};

/// What the magic of every ASCII cpio format starts with.
pub const MAGIC: &[u8] = b"07070";
const HEADER_LENGTH: usize = 110;
const TRAILER: &[u8] = b"TRAILER!!!";

/// The bytes of an archive, straight from the image or out of a decoder.
pub trait Source {
    /// The next bytes of the entry that is being read; none at the end.
    fn fill(&mut self) -> Result<&[u8]>;

    fn advance(&mut self, length: usize);

    /// [`Source::fill`] where one entry has ended and the next has not begun.
    fn fill_between_entries(&mut self) -> Result<&[u8]> {
        self.fill()
    }

    fn pass_over(&mut self, length: u64) -> Result<()> {
        for_each_piece(self, length, |_| Ok(()))
    }

    fn copy(&mut self, length: u64, mut file: &File) -> Result<()> {
        for_each_piece(self, length, |piece| Ok(file.write_all(piece)?))
    }
}

impl Source for Input<'_> {
    fn fill(&mut self) -> Result<&[u8]> {
        self.fill_buf().map_err(explain)
    }

    fn advance(&mut self, length: usize) {
        self.consume(length);
    }

    fn pass_over(&mut self, length: u64) -> Result<()> {
        self.skip(length)
    }

    fn copy(&mut self, mut length: u64, mut file: &File) -> Result<()> {
        while let sent @ 1.. = self.send(length, file)? {
            length -= sent;
        }
        for_each_piece(self, length, |piece| Ok(file.write_all(piece)?))
    }
}

fn for_each_piece<S: Source + ?Sized>(
    source: &mut S,
    mut length: u64,
    mut take: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    while length > 0 {
        let bytes = source.fill()?;
        ensure!(!bytes.is_empty(), TRUNCATED);
        let taken = length.min(bytes.len() as u64) as usize;
        take(&bytes[..taken])?;
        source.advance(taken);
        length -= taken as u64;
    }
    Ok(())
}

fn read_bytes(source: &mut impl Source, length: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length as usize);
    for_each_piece(source, length, |piece| Ok(bytes.write_all(piece)?))?;
    Ok(bytes)
}

/// Passes over zeros. Returns the byte after them, if there is one.
pub fn skip_padding(source: &mut impl Source, limiter: &mut Limiter) -> Result<Option<u8>> {
    const ZEROS: [u8; 512] = [0; 512];
    loop {
        let bytes = source.fill_between_entries()?;
        if bytes.first() != Some(&0) {
            return Ok(bytes.first().copied());
        }
        let blocks = bytes.chunks(ZEROS.len()).take_while(|block| *block == ZEROS).count();
        let rest = &bytes[blocks * ZEROS.len()..];
        let zeros = blocks * ZEROS.len() + rest.iter().take_while(|&&byte| byte == 0).count();
        source.advance(zeros);
        limiter.count_bytes(zeros as u64)?;
    }
}

struct Header {
    mode: u32,
    attributes: Attributes,
    link: Option<LinkKey>,
    size: u64,
    device: libc::dev_t,
    name_size: u64,
    checksum: Option<u32>,
}

impl Header {
    fn read(source: &mut impl Source, archive: u64) -> Result<Self> {
        let is_checksummed = match &read_bytes(source, 6)?[..] {
            b"070701" => false,
            b"070702" => true,
            b"070707" => {
                bail!("it is an old portable cpio archive, and the kernel reads only newc")
            }
            other => bail!("\"{}\" stands where a cpio header should begin", escape(other)),
        };
        let digits = read_bytes(source, HEADER_LENGTH as u64 - 6)?;
        let mut fields = [0; 13];
        for (field, digits) in fields.iter_mut().zip(digits.chunks(8)) {
            *field = hexadecimal(digits).with_context(|| {
                format!("a cpio header is damaged: \"{}\" is not a number", escape(digits))
            })?;
        }
        let [inode, mode, owner, group, links, modified, size, rest @ ..] = fields;
        let [major, minor, node_major, node_minor, name_size, checksum] = rest;
        let device = u64::from(major) << 32 | u64::from(minor);
        let format = mode & libc::S_IFMT;
        let permissions = mode & 0o7777;
        Ok(Self {
            mode,
            attributes: Attributes { permissions, owner, group, modified: modified.into() },
            link: (links > 1).then_some(LinkKey { archive, device, inode: inode.into(), format }),
            size: size.into(),
            device: libc::makedev(node_major, node_minor),
            name_size: name_size.into(),
            checksum: is_checksummed.then_some(checksum),
        })
    }
}

fn hexadecimal(digits: &[u8]) -> Option<u32> {
    digits.iter().try_fold(0, |number, &digit| Some(number << 4 | char::from(digit).to_digit(16)?))
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or(bytes)
}

fn padding_after(length: u64) -> u64 {
    length.wrapping_neg() % 4
}

/// Reads one entry and hands it to `limiter`. Returns whether it was a trailer.
pub fn read_entry(source: &mut impl Source, limiter: &mut Limiter) -> Result<bool> {
    let header = Header::read(source, limiter.archive())?;
    let name_field = header.name_size + padding_after(HEADER_LENGTH as u64 + header.name_size);
    let data_field = header.size + padding_after(header.size);
    limiter.count_entry(HEADER_LENGTH as u64 + name_field + data_field)?;
    if header.name_size > MAX_NAME_BYTES as u64 {
        source.pass_over(name_field + data_field)?;
        return Ok(false);
    }
    let name = read_bytes(source, name_field)?;
    let name = until_nul(&name[..header.name_size as usize]);
    if name == TRAILER {
        limiter.end_archive();
        source.pass_over(data_field)?;
    } else {
        read_body(source, &header, name, limiter).with_context(|| escape(name))?;
    }
    Ok(name == TRAILER)
}

fn read_body(
    source: &mut impl Source,
    header: &Header,
    name: &[u8],
    limiter: &mut Limiter,
) -> Result<()> {
    let mut body = Body { source, left: header.size, checksum: None };
    let target;
    let kind = match header.mode & libc::S_IFMT {
        _ if name.is_empty() => None,
        libc::S_IFREG => {
            body.checksum = header.checksum;
            Some(Kind::File { size: header.size })
        }
        libc::S_IFLNK if header.size <= MAX_NAME_BYTES as u64 => {
            target = read_bytes(body.source, std::mem::take(&mut body.left))?;
            Some(Kind::Symlink { target: until_nul(&target) })
        }
        _ if header.size > 0 => None,
        libc::S_IFDIR => Some(Kind::Directory),
        format @ (libc::S_IFCHR | libc::S_IFBLK | libc::S_IFIFO | libc::S_IFSOCK) => {
            Some(Kind::Node { format, device: header.device })
        }
        _ => None,
    };
    if let Some(kind) = kind {
        let link = header.link.filter(|_| matches!(kind, Kind::File { .. } | Kind::Node { .. }));
        let attributes = header.attributes;
        let entry = Entry { name, kind, attributes, link, left_out: false, is_new_file: false };
        limiter.add(entry, &mut body)?;
    }
    body.finish(None)?;
    source.pass_over(padding_after(header.size))
}

struct Body<'a, S> {
    source: &'a mut S,
    left: u64,
    checksum: Option<u32>,
}

impl<S: Source> Body<'_, S> {
    fn finish(&mut self, file: Option<&File>) -> Result<()> {
        let length = std::mem::take(&mut self.left);
        // Some writers repeat the sum of a file's data on those of its links that carry none.
        let Some(stated) = self.checksum.filter(|_| length > 0) else {
            return match file {
                Some(file) => self.source.copy(length, file),
                None => self.source.pass_over(length),
            };
        };
        let mut sum = 0_u32;
        for_each_piece(self.source, length, |piece| {
            sum = piece.iter().fold(sum, |sum, &byte| sum.wrapping_add(byte.into()));
            Ok(file.map_or(Ok(()), |mut file| file.write_all(piece))?)
        })?;
        ensure!(sum == stated, "wrong checksum: the data sum to {sum:08x}, not {stated:08x}");
        Ok(())
    }
}

impl<S: Source> Contents for Body<'_, S> {
    fn write_to(&mut self, file: &File) -> Result<()> {
        self.finish(Some(file))
    }
}
