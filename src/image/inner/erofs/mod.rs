//! erofs, on one device and with 32-bit block numbers.

mod compressed;

use super::blocks::{Blocks, Piece};
use super::{FileSystem, Inode, Take, Visit};
use crate::image::entry::Attributes;
use crate::image::input::{TRUNCATED, little_endian};
use anyhow::{Context, Result, bail, ensure};
use std::cell::OnceCell;

pub const SUPERBLOCK: u64 = 1024;
pub const MAGIC: [u8; 4] = 0xe0f5_e1e2_u32.to_le_bytes();

const KNOWN_FEATURES: u64 = 0x7f;
const ZEROS_COME_FIRST: u64 = 0x1;
const NO_BLOCK: u64 = 0xffff_ffff;
const NAME_RECORD: usize = 12;
/// The list of shared pieces is kept in memory.
const MAX_SHARED_PIECES: usize = 1 << 18;

pub struct Erofs<'a> {
    blocks: &'a Blocks<'a>,
    block_bits: u32,
    /// Otherwise nothing says where the lz4 data in a block end.
    zeros_come_first: bool,
    root: u64,
    inodes: u64,
    built: u64,
    /// The inode that holds the last bytes of many files, and its pieces by where each begins.
    shared_inode: u64,
    shared: OnceCell<Vec<(u64, Piece)>>,
}

pub struct Location {
    layout: u64,
    /// The first block, or the format of the chunks.
    word: u64,
    /// What follows the inode and its extended attributes.
    after: u64,
    is_shared_inode: bool,
}

impl<'a> Erofs<'a> {
    pub fn open(blocks: &'a Blocks) -> Result<Self> {
        let superblock: [u8; 104] = blocks.array(SUPERBLOCK)?;
        let field = |offset: usize, length| little_endian(&superblock[offset..][..length]);
        let unknown = field(80, 4) & !KNOWN_FEATURES;
        ensure!(unknown == 0, "it has erofs features that pivotdown does not know: {unknown:#x}");
        ensure!(field(86, 2) == 0, "it keeps its data on other devices");
        let block_bits = field(12, 1) as u32;
        ensure!((9..=16).contains(&block_bits), "its superblock is damaged");
        ensure!(field(36, 4) << block_bits <= blocks.file_size()?, TRUNCATED);
        Ok(Self {
            blocks,
            block_bits,
            zeros_come_first: field(80, 4) & ZEROS_COME_FIRST != 0,
            root: field(14, 2),
            inodes: field(40, 4) << block_bits,
            built: field(24, 8),
            shared_inode: field(96, 8),
            shared: OnceCell::new(),
        })
    }

    fn block_size(&self) -> u64 {
        1 << self.block_bits
    }

    fn chunks(&self, file: &Inode<Location>, take: Take) -> Result<()> {
        let Location { word, after, .. } = file.location;
        let chunk_size = self.block_size() << (word & 0x1f);
        let width = if word & 0x20 == 0 { 4 } else { 8 };
        for index in 0..file.size.div_ceil(chunk_size) {
            let length = chunk_size.min(file.size - index * chunk_size);
            let end_of_record = after.next_multiple_of(width) + (index + 1) * width;
            take(match little_endian(&self.blocks.array::<4>(end_of_record - 4)?) {
                NO_BLOCK => Piece::zeros(length),
                block => Piece::stored(block << self.block_bits, length),
            })?;
        }
        Ok(())
    }

    /// The `length` bytes of `file` that lie at `offset` in the shared inode.
    fn fragment(&self, file: &Inode<Location>, offset: u64, length: u64, take: Take) -> Result<()> {
        ensure!(!file.location.is_shared_inode, "the shared fragments refer to themselves");
        let (shared, end) = (self.shared_pieces()?, offset.saturating_add(length));
        let first = shared.partition_point(|(start, piece)| start + piece.length <= offset);
        for &(start, piece) in shared[first..].iter().take_while(|(start, _)| *start < end) {
            let skip = offset.saturating_sub(start);
            take(piece.part(skip, piece.length.min(end - start) - skip))?;
        }
        Ok(())
    }

    fn shared_pieces(&self) -> Result<&[(u64, Piece)]> {
        if let Some(pieces) = self.shared.get() {
            return Ok(pieces);
        }
        let (mut pieces, mut start) = (Vec::new(), 0);
        self.pieces(&self.inode(self.shared_inode)?, &mut |piece| {
            ensure!(pieces.len() < MAX_SHARED_PIECES, "it has too many shared fragments");
            pieces.push((start, piece));
            start += piece.length;
            Ok(())
        })?;
        Ok(self.shared.get_or_init(|| pieces))
    }
}

impl FileSystem for Erofs<'_> {
    type Location = Location;

    fn root(&self) -> u64 {
        self.root
    }

    fn inode(&self, id: u64) -> Result<Inode<Location>> {
        let offset = self.inodes.saturating_add(id.saturating_mul(32));
        let [flags] = self.blocks.array(offset)?;
        let is_extended = flags & 1 != 0;
        let bytes = self.blocks.bytes(offset, if is_extended { 64 } else { 32 })?;
        let field = |offset: usize, length| little_endian(&bytes[offset..][..length]);
        let (links, size, owner, group, modified) = if is_extended {
            (field(44, 4), field(8, 8), field(24, 4), field(28, 4), field(32, 8))
        } else {
            let modified = self.built.wrapping_add(field(12, 4));
            (field(6, 2), field(8, 4), field(24, 2), field(26, 2), modified)
        };
        ensure!(size >> 48 == 0, "its inode is damaged");
        let extended_attributes = field(2, 2).checked_sub(1).map_or(0, |words| 12 + words * 4);
        let (mode, word) = (field(4, 2) as u32, field(16, 4));
        let (owner, group, modified) = (owner as u32, group as u32, modified as i64);
        let location = Location {
            layout: u64::from(flags >> 1 & 7),
            word,
            after: offset + bytes.len() as u64 + extended_attributes,
            is_shared_inode: id == self.shared_inode,
        };
        let attributes = Attributes { permissions: mode & 0o7777, owner, group, modified };
        Ok(Inode {
            format: mode & libc::S_IFMT,
            attributes,
            links,
            size,
            device: word as u32,
            location,
        })
    }

    fn list(&self, directory: &Inode<Location>, visit: Visit) -> Result<()> {
        let block_size = self.block_size();
        let mut block = Vec::new();
        self.pieces(directory, &mut |piece| {
            let mut done = 0;
            while done < piece.length {
                let length = (piece.length - done).min(block_size - block.len() as u64);
                self.blocks.copy(piece.part(done, length), &mut block)?;
                done += length;
                if block.len() as u64 == block_size {
                    list_block(&std::mem::take(&mut block), visit)?;
                }
            }
            Ok(())
        })?;
        if block.is_empty() { Ok(()) } else { list_block(&block, visit) }
    }

    fn pieces(&self, file: &Inode<Location>, take: Take) -> Result<()> {
        let Location { layout, word, after, .. } = file.location;
        let first_block = word << self.block_bits;
        match layout {
            _ if file.size == 0 => Ok(()),
            0 if word == NO_BLOCK => take(Piece::zeros(file.size)),
            0 => take(Piece::stored(first_block, file.size)),
            // The last block follows the inode.
            2 => {
                let before = (file.size - 1) >> self.block_bits << self.block_bits;
                if before > 0 {
                    take(Piece::stored(first_block, before))?;
                }
                take(Piece::stored(after, file.size - before))
            }
            1 | 3 => compressed::pieces(self, file, layout == 3, take),
            4 => self.chunks(file, take),
            _ => bail!("its data have a layout that pivotdown does not know: {layout}"),
        }
    }

    fn link_target(&self, symlink: &Inode<Location>) -> Result<Vec<u8>> {
        let mut target = Vec::new();
        self.pieces(symlink, &mut |piece| self.blocks.copy(piece, &mut target))?;
        Ok(target)
    }
}

/// A block of a directory holds records of an inode and an offset, and then the names at those offsets.
fn list_block(block: &[u8], visit: Visit) -> Result<()> {
    const DAMAGED: &str = "the listing of a directory is damaged";
    let name_offset = |record: &[u8]| little_endian(&record[8..10]) as usize;
    let records = block.get(..NAME_RECORD).and_then(|first| block.get(..name_offset(first)));
    let records = records.filter(|records| records.len() >= NAME_RECORD).context(DAMAGED)?;
    let records: Vec<_> = records.chunks_exact(NAME_RECORD).collect();
    for (index, record) in records.iter().enumerate() {
        let end = records.get(index + 1).map_or(block.len(), |next| name_offset(next));
        let name = block.get(name_offset(record)..end).context(DAMAGED)?;
        visit(name.split(|&byte| byte == 0).next().unwrap_or(name), little_endian(&record[..8]))?;
    }
    Ok(())
}
