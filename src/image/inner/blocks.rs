//! The data of an inner file system: blocks, each compressed by itself, and parts of them.

use crate::image::codec::block::{self, Method};
use crate::image::input::{Input, TRUNCATED, read_at};
use anyhow::{Context, Result, ensure};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read, Write};
use std::rc::Rc;

// Small files share a block, and so do inodes.
const CACHED_BLOCKS: usize = 64;
const CACHED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    pub offset: u64,
    pub packed_size: usize,
    pub method: Method,
    /// The most that is unpacked.
    pub capacity: usize,
}

/// `length` bytes of a file, which begin `skip` bytes into `origin`.
#[derive(Clone, Copy, Debug)]
pub struct Piece {
    pub origin: Origin,
    pub skip: u64,
    pub length: u64,
}

#[derive(Clone, Copy, Debug)]
pub enum Origin {
    Zeros,
    /// The image itself.
    Image,
    Block(Block),
}

impl Piece {
    pub fn zeros(length: u64) -> Self {
        Self { origin: Origin::Zeros, skip: 0, length }
    }

    pub fn stored(offset: u64, length: u64) -> Self {
        Self { origin: Origin::Image, skip: offset, length }
    }

    pub fn packed(block: Block, length: u64) -> Self {
        Self { origin: Origin::Block(block), skip: 0, length }
    }

    /// `length` bytes from `skip` bytes further on.
    pub fn part(self, skip: u64, length: u64) -> Self {
        Self { origin: self.origin, skip: self.skip.saturating_add(skip), length }
    }
}

pub struct Blocks<'a> {
    file: &'a File,
    /// The last used comes first.
    cache: RefCell<VecDeque<(Block, Rc<Vec<u8>>)>>,
}

impl<'a> Blocks<'a> {
    pub fn new(file: &'a File) -> Self {
        Self { file, cache: RefCell::default() }
    }

    pub fn file_size(&self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    pub fn array<const N: usize>(&self, offset: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        read_at(self.file, offset, &mut bytes)?;
        Ok(bytes)
    }

    pub fn bytes(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        read_at(self.file, offset, &mut bytes)?;
        Ok(bytes)
    }

    pub fn unpack(&self, block: Block) -> Result<Rc<Vec<u8>>> {
        let mut cache = self.cache.borrow_mut();
        let cached = cache.iter().position(|(key, _)| *key == block);
        let bytes = match cached.and_then(|index| cache.remove(index)) {
            Some((_, bytes)) => bytes,
            None => {
                let packed = self.bytes(block.offset, block.packed_size)?;
                let unpacked = block::decode(block.method, &packed, block.capacity);
                Rc::new(unpacked.with_context(|| format!("the block at byte {}", block.offset))?)
            }
        };
        let mut total = bytes.len();
        cache.truncate(CACHED_BLOCKS);
        cache.retain(|(_, older)| {
            total += older.len();
            total <= CACHED_BYTES
        });
        cache.push_front((block, bytes.clone()));
        Ok(bytes)
    }

    pub fn copy(
        &self,
        Piece { origin, skip, length }: Piece,
        output: &mut dyn Write,
    ) -> Result<()> {
        let end = skip.checked_add(length).context(TRUNCATED)?;
        match origin {
            Origin::Zeros => drop(io::copy(&mut io::repeat(0).take(length), output)?),
            Origin::Image => {
                ensure!(end <= self.file_size()?, TRUNCATED);
                Input::new(self.file, skip..end).write_rest(output)?;
            }
            Origin::Block(block) => {
                let bytes = self.unpack(block)?;
                ensure!(end <= bytes.len() as u64, "the block at byte {} is short", block.offset);
                output.write_all(&bytes[skip as usize..end as usize])?;
            }
        }
        Ok(())
    }
}
