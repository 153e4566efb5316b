//! Reads a range of a file, and knows exactly how far it has got.

use super::direct;
use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::sys::sendfile::sendfile64;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::ops::Range;

pub const TRUNCATED: &str = "it is cut short";

/// Small, so that little of a plain file's data passes through it on the way to the next header.
const FIRST_READ: usize = 4 << 10;
const MAX_READ_BYTES: usize = 128 << 10;
/// The kernel does not read ahead for O_DIRECT.
const DIRECT_READ_BYTES: usize = 512 << 10;

pub struct Input<'a> {
    file: &'a File,
    /// The file offsets of the next byte to hand out, and of the end of the range.
    left: Range<u64>,
    buffer: Vec<u8>,
    buffered: Range<usize>,
    next_read: usize,
}

impl<'a> Input<'a> {
    pub fn new(file: &'a File, range: Range<u64>) -> Self {
        Self { file, left: range, buffer: Vec::new(), buffered: 0..0, next_read: FIRST_READ }
    }

    pub fn position(&self) -> u64 {
        self.left.start
    }

    pub fn remaining(&self) -> u64 {
        self.left.end - self.left.start
    }

    /// Up to `N` bytes from `ahead` bytes on, with zeros for those beyond the end.
    pub fn peek<const N: usize>(&self, ahead: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let length = self.remaining().saturating_sub(ahead).min(N as u64) as usize;
        read_at(self.file, self.position() + ahead, &mut bytes[..length])?;
        Ok(bytes)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map_err(explain)?;
        Ok(bytes)
    }

    /// Passes over the next `length` bytes, and returns where they are for another thread to read.
    pub fn split_off(&mut self, length: u64) -> Result<Extent<'a>> {
        let extent = Extent { file: self.file, offset: self.position(), length: length as usize };
        self.skip(length)?;
        Ok(extent)
    }

    pub fn skip(&mut self, length: u64) -> Result<()> {
        ensure!(length <= self.remaining(), TRUNCATED);
        if length > self.buffered.len() as u64 {
            self.next_read = FIRST_READ;
        }
        self.buffered.start += length.min(self.buffered.len() as u64) as usize;
        self.left.start += length;
        Ok(())
    }

    pub fn write_rest(mut self, output: &mut dyn Write) -> Result<()> {
        self.next_read = MAX_READ_BYTES;
        while let bytes @ [_, ..] = self.fill_buf().map_err(explain)? {
            let length = bytes.len();
            output.write_all(bytes)?;
            self.consume(length);
        }
        Ok(())
    }

    /// Has the kernel copy up to `length` bytes. Returns 0 where they are better read.
    pub fn send(&mut self, length: u64, target: &File) -> Result<u64> {
        if length <= self.buffered.len() as u64 || direct::is_enabled(self.file) {
            return Ok(0);
        }
        let mut offset = self.position() as i64;
        let length = length.min(self.remaining()).min(1 << 30) as usize;
        match sendfile64(target, self.file, Some(&mut offset), length) {
            Ok(sent) => self.skip(sent as u64).map(|()| sent as u64),
            Err(Errno::EINVAL | Errno::ENOSYS | Errno::EINTR) => Ok(0),
            Err(errno) => Err(io::Error::from(errno).into()),
        }
    }
}

impl BufRead for Input<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.buffered.is_empty() {
            let wanted =
                if direct::is_enabled(self.file) { DIRECT_READ_BYTES } else { self.next_read };
            let length = self.remaining().min(wanted as u64) as usize;
            if self.buffer.len() < length {
                self.buffer = vec![0; length];
            }
            direct::read_exact_at(self.file, &mut self.buffer[..length], self.left.start)?;
            self.buffered = 0..length;
            self.next_read = (self.next_read * 2).min(MAX_READ_BYTES);
        }
        Ok(&self.buffer[self.buffered.clone()])
    }

    fn consume(&mut self, length: usize) {
        self.buffered.start += length;
        self.left.start += length as u64;
    }
}

impl Read for Input<'_> {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(bytes)?;
        self.consume(length);
        Ok(length)
    }
}

/// Bytes of a file that have not been read yet.
pub struct Extent<'a> {
    file: &'a File,
    offset: u64,
    pub length: usize,
}

impl Extent<'_> {
    pub fn read<'b>(&self, buffer: &'b mut Vec<u8>) -> Result<&'b [u8]> {
        let bytes = resized(buffer, self.length);
        read_at(self.file, self.offset, bytes)?;
        Ok(bytes)
    }
}

/// The first `length` bytes of a buffer that is used again and again, and grows as needed.
pub fn resized(buffer: &mut Vec<u8>, length: usize) -> &mut [u8] {
    if buffer.len() < length {
        *buffer = vec![0; length];
    }
    &mut buffer[..length]
}

pub fn read_at(file: &File, offset: u64, bytes: &mut [u8]) -> Result<()> {
    i64::try_from(offset.saturating_add(bytes.len() as u64)).ok().context(TRUNCATED)?;
    direct::read_exact_at(file, bytes, offset).map_err(explain)
}

/// Gives every early end, whichever decoder met it, the same words.
pub fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => anyhow::anyhow!(TRUNCATED),
        _ => error.into(),
    }
}

/// The little-endian number in `bytes`, which are at most eight.
pub fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
